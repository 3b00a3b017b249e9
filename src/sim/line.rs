//! Simulated devices on one line, and that line on a stream or a TCP port.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::Simulated;
use crate::net::Acceptor;
use crate::protocol::Cut;

/// The longest request that is waited for.
const MAX_REQUEST: usize = 2100;
const MAX_CONNECTIONS: usize = 16;

pub struct SimulatedLine {
    pub devices: Vec<Simulated>,
    /// Hold each reply for as long as both frames would take on a real line.
    pub paced: bool,
    moved: Instant,
}

impl SimulatedLine {
    pub fn new(devices: Vec<Simulated>) -> Self {
        Self { devices, paced: false, moved: Instant::now() }
    }

    /// The replies to the whole requests in these bytes.
    pub fn hear(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.take(&mut bytes.to_vec()).0
    }

    /// Removes the whole requests from `heard`. Gives their replies, and the time of both on a line.
    fn take(&mut self, heard: &mut Vec<u8>) -> (Vec<u8>, Duration) {
        let (mut replies, mut time, mut at) = (Vec::new(), Duration::ZERO, 0);
        let mut begun = false;
        while at < heard.len() {
            let (mut taken, inside_a_frame) = (None, begun);
            for device in &mut self.devices {
                let cut = device.adapter.open_request(&device.envelope, &heard[at..]);
                begun |= matches!(cut, Cut::Partial(_));
                // A bare request may as well be a byte of a frame that is still coming.
                if let Cut::Frame(opened) = cut
                    && !(opened.bare && inside_a_frame)
                {
                    let before = replies.len();
                    device.answer(&opened, &mut replies);
                    if replies.len() > before {
                        time +=
                            device.adapter.line.time_for(opened.length + replies.len() - before);
                    }
                    taken = taken.max(Some(opened.length.max(1)));
                }
            }
            match taken {
                Some(length) => {
                    heard.drain(..at + length);
                    at = 0;
                    begun = false;
                }
                None => at += 1,
            }
        }
        heard.drain(..heard.len().saturating_sub(MAX_REQUEST));
        (replies, time)
    }
}

/// Plays the devices on a stream until it ends.
pub async fn serve(
    line: &Mutex<SimulatedLine>,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
) -> io::Result<()> {
    let (mut heard, mut piece) = (Vec::new(), [0; 512]);
    loop {
        let count = stream.read(&mut piece).await?;
        if count == 0 {
            return Ok(());
        }
        heard.extend_from_slice(&piece[..count]);
        let (replies, pause) = {
            let line = &mut *line.lock();
            let seconds =
                std::mem::replace(&mut line.moved, Instant::now()).elapsed().as_secs_f64();
            line.devices.iter_mut().for_each(|device| device.advance(seconds));
            let (replies, time) = line.take(&mut heard);
            (replies, line.paced.then_some(time))
        };
        if let Some(pause) = pause {
            tokio::time::sleep(pause).await;
        }
        stream.write_all(&replies).await?;
    }
}

/// Plays the devices to every client, as a serial device server or a Modbus TCP device does.
pub async fn serve_tcp(line: Arc<Mutex<SimulatedLine>>, listener: TcpListener) {
    let mut clients = JoinSet::new();
    let mut acceptor = Acceptor::new(listener, "the simulator");
    loop {
        let (stream, _) = acceptor.next().await;
        while clients.try_join_next().is_some() {}
        if clients.len() < MAX_CONNECTIONS {
            let _ = stream.set_nodelay(true);
            let line = line.clone();
            clients.spawn(async move { serve(&line, stream).await });
        }
    }
}
