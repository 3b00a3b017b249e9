#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| coldbridge::fuzz::broker(data));
