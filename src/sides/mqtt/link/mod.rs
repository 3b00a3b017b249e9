//! The way to a broker: sockets, packets, one session, and connecting again.

mod connect;
mod explain;
pub mod packet;
mod proxy;
mod reconnect;
mod session;
mod websocket;
mod window;

#[cfg(test)]
pub use connect::Socket;
pub use connect::{Connector, over_the_network};
pub use explain::SessionError;
pub use packet::{Blame, Delivery, Refusal};
pub use reconnect::{Change, Reconnect, Will};
pub use session::{Incoming, Session};
