//! What the targets in `fuzz/` call. Only a fuzzing build exports it.
//!
//! Each function takes any bytes, and panics only where it has found a fault.
#![allow(clippy::unwrap_used)]

mod engine;
mod sides;

pub use engine::{framed, mapping, modbus, ydt1363};
#[cfg(feature = "embedded-broker")]
pub use sides::broker;
pub use sides::{bacnet, command, modbus_server};

#[cfg(test)]
mod tests {
    #[test]
    fn every_target_takes_seeded_noise() {
        let mut random = fastrand::Rng::with_seed(1);
        for target in [
            super::framed,
            super::modbus,
            super::ydt1363,
            super::mapping,
            super::command,
            super::modbus_server,
            super::bacnet,
            #[cfg(feature = "embedded-broker")]
            super::broker,
        ] {
            for length in 0..200 {
                target(&(0..length).map(|_| random.u8(..)).collect::<Vec<_>>());
            }
        }
    }
}
