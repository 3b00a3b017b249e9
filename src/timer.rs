//! Wakes a task at an instant.
//!
//! The runtime's timer fires up to 2 ms late, and it wakes the process on the way to a distant
//! deadline. The kernel's does neither, but costs a system call for each wait.

use std::pin::Pin;
use std::time::Instant;

use tokio::time::{Sleep, sleep_until};

pub struct Timer {
    coarse: Pin<Box<Sleep>>,
    fine: Option<fine::Fine>,
}

impl Timer {
    pub fn coarse() -> Self {
        Self { coarse: Box::pin(sleep_until(Instant::now().into())), fine: None }
    }

    /// The kernel's, where there is one.
    pub fn fine() -> Self {
        // The kernel knows nothing of a test's simulated time.
        let fine = if cfg!(test) { None } else { fine::Fine::new().ok() };
        Self { fine, ..Self::coarse() }
    }

    /// Without an instant it waits for ever. Safe to cancel.
    pub async fn wait(&mut self, until: Option<Instant>) {
        let Some(until) = until else { return std::future::pending().await };
        if let Some(fine) = &mut self.fine
            && fine.wait(until).await.is_ok()
        {
            return;
        }
        self.coarse.as_mut().reset(until.into());
        self.coarse.as_mut().await;
    }
}

#[cfg(target_os = "linux")]
mod fine {
    use std::io;
    use std::time::{Duration, Instant};

    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
        timerfd_settime,
    };
    use tokio::io::AsyncReadExt;
    use tokio::net::unix::pipe::Receiver;

    /// The runtime takes any descriptor that can be read as the end of a pipe.
    pub struct Fine(Receiver);

    impl Fine {
        pub fn new() -> io::Result<Self> {
            let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
            Receiver::from_owned_fd_unchecked(timerfd_create(TimerfdClockId::Monotonic, flags)?)
                .map(Self)
        }

        pub async fn wait(&mut self, until: Instant) -> io::Result<()> {
            // Zero would switch the timer off. Setting it forgets a wait that was cancelled.
            let left = until.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
            let it_value = Timespec::try_from(left).map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
            self.0.read(&mut [0; 16]).await.map(drop)
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod fine {
    pub enum Fine {}

    impl Fine {
        pub fn new() -> std::io::Result<Self> {
            Err(std::io::ErrorKind::Unsupported.into())
        }

        pub async fn wait(&mut self, _: std::time::Instant) -> std::io::Result<()> {
            match *self {}
        }
    }
}
