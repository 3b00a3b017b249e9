//! The way to the broker over time: up, or down and being connected again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep_until, timeout};

use super::connect::{Backoff, Connector, MAX_GAP};
use super::explain::{self, SessionError};
use super::packet::Blame;
use super::session::Session;
use crate::sides::mqtt::message::Outgoing;
use crate::sides::mqtt::settings::Connection;

/// How many causes one outage logs. Some never repeat: an expired certificate's names the time.
const MAX_CAUSES: usize = 8;
/// How many connections in a row may skip the back-off to find a refused message,
const MAX_HURRIED: u32 = 64;
/// and how long one must last to end such a row.
const CALM_AFTER: Duration = Duration::from_secs(60);

/// Makes the last will for the CONNECT with this number, counted from 0.
pub type Will = Arc<dyn Fn(u64) -> Option<Outgoing> + Send + Sync>;

/// When an attempt began, and how it ended.
type Attempt<R> = (Instant, Result<Session<R>, SessionError>);

enum State<R> {
    Down(BoxFuture<'static, Attempt<R>>),
    Up { session: Box<Session<R>>, since: Instant },
}

pub enum Change {
    /// With the number that its will was made for.
    Connected(u64),
    /// An attempt has failed, and the next is planned.
    StillDown,
    /// The session has something to read, has room again, or has broken.
    Traffic(Result<(), SessionError>),
}

/// All that an attempt needs.
#[derive(Clone)]
struct Plan {
    connection: Connection,
    connector: Connector,
    will: Will,
    /// How many CONNECT packets have been sent.
    hellos: Arc<AtomicU64>,
}

pub struct Reconnect<R> {
    plan: Plan,
    state: State<R>,
    backoff: Backoff,
    hurried: u32,
    /// Why it is down.
    pub error: Option<String>,
    /// The causes that have been logged since it was last up.
    logged: Vec<String>,
    pub connects: u64,
}

impl<R: Send + 'static> Reconnect<R> {
    pub fn new(connection: &Connection, will: Will, connector: Connector) -> Self {
        let plan = Plan { connection: connection.clone(), connector, will, hellos: Arc::default() };
        Self {
            state: plan.start(Instant::now()),
            plan,
            backoff: Backoff::new(fastrand::Rng::new()),
            hurried: 0,
            error: None,
            logged: Vec::new(),
            connects: 0,
        }
    }

    pub fn session(&mut self) -> Option<&mut Session<R>> {
        match &mut self.state {
            State::Up { session, .. } => Some(session),
            State::Down(_) => None,
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up { .. })
    }

    pub fn poll(&mut self, context: &mut Context) -> Poll<Change> {
        let (began, outcome) = match &mut self.state {
            State::Up { session, .. } => return session.poll(context).map(Change::Traffic),
            State::Down(attempt) => ready!(attempt.as_mut().poll(context)),
        };
        match outcome {
            Ok(session) => {
                let broker = &self.plan.connection.url;
                tracing::info!(broker, "connected to the MQTT broker");
                self.state = State::Up { session: Box::new(session), since: Instant::now() };
                (self.error, self.connects) = (None, self.connects + 1);
                self.logged.clear();
                Poll::Ready(Change::Connected(self.plan.hellos.load(Ordering::Relaxed) - 1))
            }
            Err(error) => {
                let cause = explain::failure(&error, &self.plan.connection);
                self.complain("cannot connect to the MQTT broker", cause);
                self.do_without(&error);
                self.state = self.plan.start(self.backoff.after_failure(began));
                Poll::Ready(Change::StillDown)
            }
        }
    }

    /// An MQTT 5 broker that lacks retain or QoS 1 says so of the will, or of a message.
    fn do_without(&mut self, error: &SessionError) {
        if let SessionError::Refused(refusal) | SessionError::Ended(refusal) = error {
            self.plan.connection.retain &= refusal.blame != Blame::Retain;
            self.plan.connection.acknowledged &= refusal.blame != Blame::Qos;
        }
    }

    /// Gives up a broken session. With `hurry`, the next connection tests the `suspect`.
    pub fn lose(&mut self, error: &SessionError, suspect: Option<&str>, hurry: bool) {
        let State::Up { since, .. } = self.state else { return };
        self.complain("lost the MQTT broker", explain::loss(error, &self.plan.connection, suspect));
        self.do_without(error);
        if since.elapsed() >= CALM_AFTER {
            self.hurried = 0;
        }
        let retry_at = if hurry && self.hurried < MAX_HURRIED {
            self.hurried += 1;
            self.backoff.soon(Instant::now())
        } else {
            self.backoff.after_loss(since.elapsed(), Instant::now())
        };
        self.state = self.plan.start(retry_at);
    }

    /// Drops the session on purpose and connects afresh.
    pub fn restart(&mut self, connection: &Connection, will: Will) {
        self.plan.connection = connection.clone();
        self.plan.will = will;
        self.backoff = Backoff::new(fastrand::Rng::new());
        self.error = None;
        self.logged.clear();
        self.state = self.plan.start(Instant::now());
    }

    /// Logs a cause once, however often it repeats.
    fn complain(&mut self, what: &str, cause: String) {
        if !self.logged.contains(&cause) && self.logged.len() < MAX_CAUSES {
            tracing::warn!(broker = self.plan.connection.url, "{what}: {cause}");
            self.logged.push(cause.clone());
        }
        self.error = Some(cause);
    }
}

impl Plan {
    fn start<R: Send + 'static>(&self, at: Instant) -> State<R> {
        let plan = self.clone();
        State::Down(Box::pin(async move {
            // Even a sleep that is over takes until the timer's next millisecond.
            if at > Instant::now() {
                sleep_until(at).await;
            }
            let began = Instant::now();
            (began, timeout(MAX_GAP, plan.connect()).await.unwrap_or(Err(SessionError::Silent)))
        }))
    }

    async fn connect<R>(&self) -> Result<Session<R>, SessionError> {
        let socket = (self.connector)(&self.connection).await?;
        let will = (self.will)(self.hellos.fetch_add(1, Ordering::Relaxed)).map(|will| Outgoing {
            retain: will.retain && self.connection.retain,
            acknowledged: will.acknowledged && self.connection.acknowledged,
            ..will
        });
        Session::open(socket, &self.connection, will).await
    }
}
