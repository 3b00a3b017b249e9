//! The bytes that wait for one socket.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

/// A payload past this size is not copied, or a hundred slow subscribers would hold a hundred copies.
const LARGE: usize = 4 << 10;

#[derive(Default)]
pub struct Output {
    /// These go before `tail`. None is empty.
    parts: VecDeque<Bytes>,
    in_parts: usize,
    tail: BytesMut,
}

impl Output {
    /// Takes a whole packet, which ends in this payload.
    pub fn push(&mut self, packet: &[u8], payload: Bytes) {
        if payload.len() <= LARGE {
            return self.tail.extend_from_slice(packet);
        }
        self.tail.extend_from_slice(&packet[..packet.len() - payload.len()]);
        self.in_parts += self.tail.len() + payload.len();
        self.parts.extend([self.tail.split().freeze(), payload]);
    }
}

impl Buf for Output {
    fn remaining(&self) -> usize {
        self.in_parts + self.tail.len()
    }

    fn chunk(&self) -> &[u8] {
        self.parts.front().map_or(&self.tail, |part| part)
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(part) = self.parts.front_mut() {
            let step = count.min(part.len());
            part.advance(step);
            self.in_parts -= step;
            count -= step;
            if !part.is_empty() {
                return;
            }
            self.parts.pop_front();
        }
        self.tail.advance(count);
        if self.tail.is_empty() {
            self.tail = BytesMut::new();
        }
    }
}
