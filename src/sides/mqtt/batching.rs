//! Lets records that come in a rush share one turn of the uplink, and so one packet.
//!
//! A turn and its system call cost more than making a record does. A record that follows a pause
//! still goes at once.

use std::pin::pin;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::task::now;
use crate::timer::Timer;

/// The first record that comes this long after a batch ends the next one.
const SPACING: Duration = Duration::from_micros(350);
/// Without such a record the timer ends it. That costs a wake-up, so it is only the fallback.
const AT_MOST: Duration = Duration::from_micros(600);

pub struct Batching {
    timer: Timer,
    /// When the latest batch went.
    sent_at: Option<Instant>,
}

impl Batching {
    pub fn new() -> Self {
        Self { timer: Timer::fine(), sent_at: None }
    }

    /// Returns when the records that wait should go. `news` is rung for each further one.
    pub async fn wait(&mut self, news: &Notify) {
        if let Some(sent_at) = self.sent_at.filter(|sent_at| now() < *sent_at + SPACING) {
            let mut fallback = pin!(self.timer.wait(Some(sent_at + AT_MOST)));
            while now() < sent_at + SPACING {
                tokio::select! {
                    biased;
                    () = news.notified() => {}
                    () = &mut fallback => break,
                }
            }
        }
        self.sent_at = Some(now());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_record_after_a_pause_goes_at_once() {
        let (mut batching, news) = (Batching::new(), Notify::new());
        for _ in 0..3 {
            assert!(batching.wait(&news).now_or_never().is_some());
            advance(SPACING).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn records_in_a_rush_wait_for_the_first_that_comes_after_the_spacing() {
        let (mut batching, news) = (Batching::new(), Notify::new());
        batching.wait(&news).await;
        let mut batch = pin!(batching.wait(&news));
        for is_last in [false, true] {
            assert!(batch.as_mut().now_or_never().is_none());
            advance(SPACING / 2).await;
            news.notify_one();
            assert_eq!(batch.as_mut().now_or_never().is_some(), is_last);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_of_a_rush_go_without_a_further_record() {
        let (mut batching, news, start) = (Batching::new(), Notify::new(), now());
        batching.wait(&news).await;
        batching.wait(&news).await;
        // Simulated time has the runtime's timer, which counts in milliseconds.
        assert!((AT_MOST..=Duration::from_millis(1)).contains(&(now() - start)));
    }
}
