//! The task that keeps one broker's connection up and moves messages over it.

use std::collections::HashSet;
use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::bursts::Bursts;
use super::commands::{Command, Commands, Finished, Reply, Terms};
use super::feed::Feed;
use super::format::{self, Heard};
use super::link::{Change, Connector, Incoming, Reconnect, Session, SessionError};
use super::message::{Note, Outgoing, Purpose};
use super::outbox::{Outbox, Receipt};
use super::settings::Settings;
use super::status::Status;
use super::store::{Job, News, Store};
use crate::point::{Failure, Plant, Roster, WriteError};

/// How long a connection that is being closed gets for running commands, and then for the rest.
const LAST_RESULTS: Duration = Duration::from_millis(300);
const LAST_WORDS: Duration = Duration::from_millis(600);
/// How long the last words of a closed connection may still be on a slow link.
const STRAGGLES: Duration = Duration::from_secs(10);

/// Each is confirmed through its sender.
pub enum Order {
    Reload(Box<Settings>, oneshot::Sender<()>),
    Stop(oneshot::Sender<()>),
}

/// What ends a wait.
enum Wake {
    /// The feed has news, or a deadline has come.
    Turn,
    Link(Change),
    Store(News),
    Finished(Box<Finished>),
    Roster,
}

pub struct Uplink {
    pub status: Arc<Mutex<Status>>,
    settings: Settings,
    plant: Arc<Plant>,
    roster: watch::Receiver<Arc<Roster>>,
    /// The roster that has been followed.
    devices: Arc<Roster>,
    feed: Arc<Feed>,
    bursts: Bursts,
    outbox: Outbox,
    commands: Commands,
    link: Reconnect<Receipt>,
    /// Whether the connection is about to be closed on purpose.
    closing: bool,
    /// Whether the format has asked for a new connection.
    leaving: bool,
    /// When to greet again, latest first. See [`Self::outlast_predecessor`].
    greet_again: Vec<Instant>,
    /// The version of the refusals that the status shows.
    refusals_shown: u64,
}

impl Uplink {
    pub fn new(
        settings: Settings,
        plant: Arc<Plant>,
        store: Store,
        first_seq: u64,
        connector: Connector,
    ) -> Self {
        let format = format::new(&settings);
        let feed = Feed::new(settings.pace.clone(), format.needs().detail, first_seq);
        plant.hub.observe(Arc::<Feed>::downgrade(&feed));
        let status = Status { uplink: settings.uplink.clone(), ..Status::default() };
        let mut uplink = Self {
            link: Reconnect::new(&settings.connection, format.will(), connector),
            outbox: Outbox::new(store, feed.clone(), format, settings.connection.spacing),
            status: Arc::new(Mutex::new(status)),
            commands: Commands::new(&plant),
            settings,
            roster: plant.watch_roster(),
            devices: Arc::default(),
            plant,
            feed,
            bursts: Bursts::new(),
            closing: false,
            leaving: false,
            greet_again: Vec::new(),
            refusals_shown: 0,
        };
        uplink.follow();
        uplink.report();
        uplink
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        loop {
            if self.leaving {
                self.hang_up().await;
            }
            self.work();
            tokio::select! {
                biased;
                Some(order) = orders.recv() => match order {
                    Order::Reload(settings, _done) => self.reload(*settings).await,
                    Order::Stop(done) => {
                        self.hang_up().await;
                        self.outbox.collect(Instant::now());
                        self.outbox.save(false);
                        self.outbox.store.close().await;
                        drop(done);
                        return pending().await;
                    }
                },
                wake = self.wait() => self.handle(wake),
            }
        }
    }

    /// A broker does not end a session of another client id for ours, so its `offline` may come
    /// after our `online`: soon as its goodbye, or as its will after 1.5 keep-alives.
    pub fn outlast_predecessor(&mut self) {
        let soon = Instant::now() + STRAGGLES;
        self.greet_again = vec![soon + self.settings.connection.keep_alive * 3 / 2, soon];
    }

    /// Whether states are going out.
    fn is_heard(&self) -> bool {
        self.link.is_up() && self.outbox.format.is_heard()
    }

    /// Does all that can be done without waiting.
    fn work(&mut self) {
        let now = Instant::now();
        if self.greet_again.pop_if(|due| *due <= now).is_some() {
            self.greet();
        }
        self.feed.tick(now);
        self.outbox.collect(now);
        self.outbox.pardon(false, now);
        if self.outbox.save_by().is_some_and(|due| due <= now) {
            self.outbox.save(self.is_heard());
        }
        if let Some(session) = self.link.session() {
            match session.tick(now) {
                Ok(()) => self.outbox.pump(session, now),
                Err(error) => self.lose(&error),
            }
        }
        self.report();
    }

    /// May be cancelled without loss, if [`Self::work`] comes before the next wait.
    async fn wait(&mut self) -> Wake {
        let session_due = self.link.session().and_then(|session| session.deadline());
        let dues = [session_due, self.outbox.deadline(), self.greet_again.last().copied()];
        let due = dues.into_iter().flatten().min();
        // In a fixed order, so that a simulation's seed decides everything. The link comes early
        // since polling it is what writes.
        tokio::select! {
            biased;
            Ok(()) = self.roster.changed() => Wake::Roster,
            news = self.outbox.store.news() => Wake::Store(news),
            finished = self.commands.next() => Wake::Finished(Box::new(finished)),
            change = poll_fn(|context| self.link.poll(context)) => Wake::Link(change),
            () = self.feed.news.notified() => {
                // The link waits too, or each acknowledgement would send the next record alone.
                if !self.closing && !self.outbox.is_behind() {
                    self.bursts.gather().await;
                }
                Wake::Turn
            }
            Some(()) = async { sleep_until(due?).await; Some(()) } => Wake::Turn,
        }
    }

    fn handle(&mut self, wake: Wake) {
        match wake {
            Wake::Turn | Wake::Link(Change::StillDown) => {}
            Wake::Link(Change::Traffic(result)) => {
                if let Err(error) = result.and_then(|()| self.read()) {
                    self.lose(&error);
                }
            }
            Wake::Link(Change::Connected(number)) => self.on_connect(number),
            Wake::Store(news) => self.on_news(news),
            Wake::Finished(finished) => {
                // Whoever hears the result has heard the state that it led to.
                self.feed.release(&finished.device);
                self.reply(finished.reply);
            }
            Wake::Roster => self.follow(),
        }
    }

    fn on_connect(&mut self, number: u64) {
        let round_trip = self.link.session().map_or(Duration::ZERO, |session| session.round_trip());
        self.outbox.refusals.on_connect(round_trip, Instant::now());
        for subscription in self.outbox.format.on_connect(number) {
            self.outbox.note(subscription);
        }
        self.greet();
        self.describe();
        // More may have come with the broker's answer.
        self.handle(Wake::Link(Change::Traffic(Ok(()))));
    }

    fn on_news(&mut self, news: News) {
        self.feed.end_chains(self.outbox.store.lost_through());
        match news {
            News::Counts => {}
            News::Opened => self.outbox.rewind(),
            News::Batch(stream, batch) => self.outbox.finish_read(stream, batch),
            News::Stale(topics) if self.link.is_up() && self.settings.format.has_prefix() => {
                let clear =
                    |topic| Note::new(Purpose::Withdraw, Outgoing::new(topic, "").retained(true));
                self.outbox.describe(topics.into_iter().map(clear).collect());
            }
            News::Stale(_) => {}
        }
    }

    fn read(&mut self) -> Result<(), SessionError> {
        let now = Instant::now();
        while let Some(incoming) = self.link.session().map(Session::next).transpose()?.flatten() {
            match incoming {
                Incoming::Answer(receipt, outcome) => self.outbox.on_answer(receipt, outcome, now),
                Incoming::Delivery(delivery) => match self.outbox.format.read(delivery) {
                    Heard::Nothing => {}
                    Heard::Command(command) => self.on_command(*command, now),
                    Heard::Greet => self.greet(),
                    Heard::Leave => self.leaving = true,
                },
            }
        }
        Ok(())
    }

    fn on_command(&mut self, command: Command, now: Instant) {
        let terms = Terms {
            roster: &self.plant.roster(),
            refusal: refusal(&self.settings, self.closing),
            require_expires: self.settings.require_expires,
            now,
            clock: SystemTime::now(),
        };
        if let Some(reply) = self.commands.receive(command, terms) {
            self.reply(reply);
        }
    }

    fn reply(&mut self, reply: Reply) {
        self.outbox.collect(Instant::now());
        for copy in self.outbox.format.copies(reply) {
            self.outbox.reply(copy);
        }
    }

    fn greet(&mut self) {
        if self.is_heard() {
            self.outbox.greet(&self.devices);
        }
    }

    /// Takes the new roster, and tells the broker of the devices that it has not seen.
    fn follow(&mut self) {
        let roster = self.roster.borrow_and_update().clone();
        let before = std::mem::replace(&mut self.devices, roster.clone());
        self.feed.follow(&roster);
        self.outbox.follow(&roster);
        if self.outbox.format.follow(&roster) {
            self.greet();
        }
        if self.is_heard() {
            let known: HashSet<_> = before.devices.iter().map(|device| device.id).collect();
            for device in roster.devices.iter().filter(|device| !known.contains(&device.id)) {
                self.feed.present(&device.info.name);
            }
        }
        self.describe();
    }

    fn describe(&mut self) {
        let Some(retains) = self.link.session().map(|session| session.retains()) else { return };
        let notes = self.outbox.format.describe(&self.devices, &self.settings);
        self.outbox.describe(notes);
        // A broker that forbids retained messages would hang up on one that clears a topic, too.
        if retains && let Some(topics) = self.outbox.format.retained(&self.devices, &self.settings)
        {
            self.outbox.store.retain(&self.settings.connection.prefix, topics);
        }
    }

    fn take_unanswered(&mut self) -> Vec<Receipt> {
        self.link.session().map(Session::take_unanswered).unwrap_or_default()
    }

    fn lose(&mut self, error: &SessionError) {
        let unanswered = self.take_unanswered();
        let finding = self.outbox.on_loss(unanswered, error, Instant::now());
        self.link.lose(error, finding.suspect.as_deref(), finding.hurry);
        self.leaving = false;
    }

    async fn reload(&mut self, settings: Settings) {
        if settings.name != self.settings.name {
            tracing::warn!("the MQTT store keeps the site's old name until the next start");
        }
        self.outbox.store.send(Job::Limit(settings.store_limit));
        self.feed.set_pace(&settings.pace);
        if (&settings.connection, &settings.format)
            == (&self.settings.connection, &self.settings.format)
        {
            self.settings = settings;
            self.outbox.pardon(true, Instant::now());
            return self.follow();
        }
        self.hang_up().await;
        if settings.connection.client_id != self.settings.connection.client_id {
            self.outlast_predecessor();
        }
        self.outbox.start_over(format::new(&settings), settings.connection.spacing);
        self.link.restart(&settings.connection, self.outbox.format.will());
        self.settings = settings;
        self.follow();
    }

    /// Says goodbye and connects anew. If the link is too slow for that, the last will says it.
    async fn hang_up(&mut self) {
        self.closing = true;
        self.work_until(LAST_RESULTS, |uplink| uplink.commands.is_idle()).await;
        self.outbox.say_goodbye();
        let settled = self.work_until(LAST_WORDS, |uplink| {
            let Some(session) = uplink.link.session() else { return true };
            session.await_flush();
            uplink.outbox.said_goodbye() && session.is_settled()
        });
        if let (true, Some(session)) = (settled.await, self.link.session()) {
            let disconnect = session.disconnect(self.outbox.format.wants_will());
            let _ = timeout(Duration::from_millis(50), disconnect).await;
        }
        let unanswered = self.take_unanswered();
        self.outbox.interrupted(unanswered);
        self.link.restart(&self.settings.connection, self.outbox.format.will());
        self.closing = false;
        self.leaving = false;
    }

    /// Carries on until `done`, the link is down or the time is up. Says whether it was in time.
    async fn work_until(
        &mut self,
        time: Duration,
        mut done: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let deadline = Instant::now() + time;
        loop {
            self.work();
            if !self.link.is_up() || done(self) {
                return true;
            }
            match timeout_at(deadline, self.wait()).await {
                Ok(wake) if Instant::now() < deadline => self.handle(wake),
                late => {
                    late.into_iter().for_each(|wake| self.handle(wake));
                    return false;
                }
            }
        }
    }

    fn report(&mut self) {
        let mut shown = self.status.lock();
        (shown.connected, shown.connects) = (self.link.is_up(), self.link.connects);
        (shown.backlog, shown.published) = (self.outbox.backlog(), self.outbox.published);
        (shown.dropped, shown.refused) = (self.outbox.store.dropped(), self.outbox.refused);
        // These keep their allocations.
        shown.broker.clone_from(&self.settings.connection.url);
        shown.error.clone_from(&self.link.error);
        shown.store_error.clone_from(self.outbox.store.error());
        let problem = self.outbox.format.problem().filter(|_| self.link.is_up());
        if shown.format_error.as_deref() != problem {
            shown.format_error = problem.map(str::to_owned);
        }
        if self.refusals_shown != self.outbox.refusals.bans.version {
            self.refusals_shown = self.outbox.refusals.bans.version;
            shown.refusal = self.outbox.refusals.bans.problem();
        }
    }
}

fn refusal(settings: &Settings, closing: bool) -> Option<Failure> {
    if !settings.allow_writes {
        Some(Failure::new(WriteError::Forbidden, "this site takes no commands over MQTT"))
    } else {
        closing.then(|| Failure::new(WriteError::Busy, "the bridge is leaving this broker"))
    }
}
