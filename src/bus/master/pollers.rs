//! The devices of a bus, and what they want it for next.
//!
//! An exchange changes one poller of perhaps hundreds. So their wants are summed up in a tournament
//! tree, and only the branches above a poller that has changed, or has fallen due, are worked out
//! again. Borrowing a poller mutably counts as changing it, so no change can be missed.

use std::collections::BTreeMap;
use std::ops::{Deref, Index, IndexMut};
use std::time::Instant;

use super::poller::Poller;
use super::want::{Queue, Want};

/// By poller: when its first command can go on.
pub type WritesDue = BTreeMap<usize, Instant>;

/// What some pollers want at one instant. It stays true until `changes_at`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outlook {
    /// By [`Queue`]: the most urgent of the wants that are ready, with its poller.
    pub firsts: [Option<(usize, Want)>; 4],
    /// When the next of the other wants is ready.
    pub changes_at: Option<Instant>,
    /// How many of the pollers the bus rests for.
    pub rested_for: usize,
}

impl Outlook {
    fn of(index: usize, poller: &Poller, now: Instant, writes: &WritesDue) -> Self {
        let mut outlook = Self { rested_for: poller.is_rested_for().into(), ..Self::default() };
        poller.wants(writes.get(&index).copied(), |want| {
            // The first of the silent keeps its place while it is held off. Otherwise its own
            // keep-alives could hold it off each time that the rest is over.
            let ready = match want.queue {
                Queue::Silent => want.due,
                _ => want.due.max(poller.not_before),
            };
            if ready > now { outlook.expect(ready) } else { outlook.offer(index, want) }
        });
        outlook
    }

    pub fn expect(&mut self, at: Instant) {
        self.changes_at = Some(self.changes_at.map_or(at, |known| known.min(at)));
    }

    fn offer(&mut self, index: usize, want: Want) {
        let first = &mut self.firsts[want.queue as usize];
        if first.is_none_or(|(other, first)| (want.rank(), index) < (first.rank(), other)) {
            *first = Some((index, want));
        }
    }

    fn add(&mut self, other: &Self) {
        for (index, want) in other.firsts.iter().flatten() {
            self.offer(*index, *want);
        }
        if let Some(at) = other.changes_at {
            self.expect(at);
        }
        self.rested_for += other.rested_for;
    }
}

#[derive(Default)]
pub struct Pollers {
    all: Vec<Poller>,
    /// Node 1 is the root, node `n` sums up `2n` and `2n + 1`, and the second half are the pollers'.
    tree: Vec<Node>,
    /// What the tree was last worked out with.
    asked_at: Option<Instant>,
    writes: WritesDue,
}

#[derive(Clone, Default)]
struct Node {
    is_known: bool,
    outlook: Outlook,
}

impl Pollers {
    pub fn new(all: Vec<Poller>) -> Self {
        Self { tree: vec![Node::default(); 2 * all.len()], all, ..Self::default() }
    }

    pub fn into_vec(self) -> Vec<Poller> {
        self.all
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Poller> {
        self.forget_all();
        self.all.iter_mut()
    }

    /// What all of them want at `now`.
    pub fn outlook(&mut self, now: Instant, writes: &WritesDue) -> Outlook {
        if self.all.is_empty() {
            return Outlook::default();
        }
        if self.asked_at.replace(now) > Some(now) || self.writes != *writes {
            self.writes = writes.clone();
            self.forget_all();
        }
        self.work_out(1, now);
        // So each step of every test and simulation checks the tree against a walk over them all.
        #[cfg(test)]
        assert_eq!(self.tree[1].outlook, self.walk(now));
        self.tree[1].outlook
    }

    fn work_out(&mut self, node: usize, now: Instant) {
        let Node { is_known, outlook } = &self.tree[node];
        if *is_known && outlook.changes_at.is_none_or(|at| at > now) {
            return;
        }
        let outlook = if let Some(index) = node.checked_sub(self.all.len()) {
            Outlook::of(index, &self.all[index], now, &self.writes)
        } else {
            self.work_out(2 * node, now);
            self.work_out(2 * node + 1, now);
            let mut both = self.tree[2 * node].outlook;
            both.add(&self.tree[2 * node + 1].outlook);
            both
        };
        self.tree[node] = Node { is_known: true, outlook };
    }

    fn forget_all(&mut self) {
        self.tree.iter_mut().for_each(|node| node.is_known = false);
    }

    #[cfg(test)]
    fn walk(&self, now: Instant) -> Outlook {
        let mut all = Outlook::default();
        for (index, poller) in self.all.iter().enumerate() {
            all.add(&Outlook::of(index, poller, now, &self.writes));
        }
        all
    }
}

impl Deref for Pollers {
    type Target = [Poller];

    fn deref(&self) -> &[Poller] {
        &self.all
    }
}

impl Index<usize> for Pollers {
    type Output = Poller;

    fn index(&self, index: usize) -> &Poller {
        &self.all[index]
    }
}

impl IndexMut<usize> for Pollers {
    fn index_mut(&mut self, index: usize) -> &mut Poller {
        // What is above an unknown node is unknown already.
        let mut node = self.all.len() + index;
        while std::mem::take(&mut self.tree[node].is_known) {
            node /= 2;
        }
        &mut self.all[index]
    }
}
