//! Drives the broker with any bytes, for the fuzzer and the seeded tests.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};

use super::connection::Connection;
use super::router::Router;
use super::session::MAX_EXPIRY;

/// Plays a script on four sockets, and gives all that each was sent. A step is a byte that picks the
/// socket and the seconds that pass, a length, and so many bytes. A length of 0 hangs up.
pub fn answer_streams(mut script: &[u8]) -> [BytesMut; 4] {
    let mut router = Router::new(Default::default(), Default::default());
    let (peer, mut now) = (SocketAddr::from(([127, 0, 0, 1], 1)), Instant::now());
    let mut connections = [(); 4].map(|()| Connection::new(peer, now));
    let mut sent: [BytesMut; 4] = Default::default();
    while let [choice, length, rest @ ..] = script {
        let (bytes, after) = rest.split_at(rest.len().min((*length).into()));
        script = after;
        now += Duration::from_secs((choice >> 4).into());
        router.expire(now);
        let connection = &mut connections[usize::from(choice & 3)];
        connection.input.extend_from_slice(bytes);
        connection.on_input(now);
        if bytes.is_empty() {
            connection.on_hang_up(&mut router, now);
        }
        for (connection, sent) in connections.iter_mut().zip(&mut sent) {
            let goes_on = connection.advance(&mut router, now);
            sent.put(&mut connection.output);
            if !goes_on {
                *connection = Connection::new(peer, now);
            }
        }
    }
    // Whatever happened, nothing outlives its session.
    connections.iter_mut().for_each(|connection| connection.on_hang_up(&mut router, now));
    assert_eq!(router.expire(now + Duration::from_secs(MAX_EXPIRY.into())), None);
    assert_eq!(router.bytes_for_sessions(), 0);
    sent
}
