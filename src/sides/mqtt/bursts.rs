//! Lets records gather while they come in a burst, so that one turn and one write take several.
//!
//! A write to the socket costs more than a record of a hundred points does.

use std::time::{Duration, Instant};

use crate::task::now;
use crate::timer::Timer;

/// News that follows sooner than this is a burst, and waits this long for more.
const GATHER: Duration = Duration::from_micros(700);

pub struct Bursts {
    timer: Timer,
    last_turn: Option<Instant>,
}

impl Bursts {
    pub fn new() -> Self {
        Self { timer: Timer::fine(), last_turn: None }
    }

    /// To be awaited between the feed's news and the turn that takes it.
    pub async fn gather(&mut self) {
        let heard = now();
        if self.last_turn.is_some_and(|last| heard < last + GATHER) {
            self.timer.wait(Some(heard + GATHER)).await;
        }
        self.last_turn = Some(now());
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    /// Which of the news waits, if each follows the turn before by so many milliseconds.
    async fn waits<const N: usize>(gaps: [u64; N]) -> Vec<bool> {
        let (mut bursts, mut waits) = (Bursts::new(), Vec::new());
        for gap in gaps {
            sleep(Duration::from_millis(gap)).await;
            let heard = now();
            bursts.gather().await;
            // The simulated clock goes in milliseconds.
            assert!(now() - heard <= Duration::from_millis(1));
            waits.push(now() > heard);
        }
        waits
    }

    #[tokio::test(start_paused = true)]
    async fn only_news_that_follows_at_once_waits() {
        assert_eq!(waits([0, 1, 1, 1000]).await, [false; 4]);
        assert_eq!(waits([0, 0, 0, 1, 0]).await, [false, true, true, false, true]);
    }
}
