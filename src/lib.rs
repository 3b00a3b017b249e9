//! coldbridge polls cooling plant over its vendors' serial protocols and serves it as Modbus, BACnet,
//! MQTT and HTTP. The product is the program, so [`main`] is all that this library exports.

mod bridge;
mod bus;
mod cli;
mod commission;
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
mod held;
mod import;
mod input;
mod mapping;
mod net;
mod point;
mod protocol;
mod schemas;
mod serial;
mod sides;
mod sim;
mod site;
mod task;
mod timer;

pub use cli::main;
