use super::*;

const FORMATS: [&str; 2] = ["format = \"state\"", "format = \"changes\""];

/// `COLDBRIDGE_SEEDS=100` runs a hundred times as many.
fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("COLDBRIDGE_SEEDS").map_or(1, |times| times.parse().unwrap())
}

/// Both formats at both QoS.
fn variant(seed: u64) -> String {
    format!("{}\nqos = {}", FORMATS[seed as usize % 2], seed / 2 % 2)
}

/// Readings, alarms and commands, with cuts and restarts among them.
async fn rough_times(world: &mut World, rounds: u32) {
    for round in 1..=rounds {
        let seconds = world.random.f64() * 3.0;
        world.run(seconds).await;
        match world.random.u8(..12) {
            0..3 => {
                let device = world.random.usize(..world.rates.len());
                world.read(device, true);
            }
            3..5 => {
                world.broker.lock().command("a/set/setpoint", (f64::from(round) / 10.0).to_string())
            }
            5..7 => world.broker.lock().cut(),
            7 => {
                world.broker.lock().down = true;
                world.broker.lock().cut();
            }
            8..10 => world.broker.lock().down = false,
            10 => world.restart(true).await,
            _ => world.restart(false).await,
        }
    }
    world.broker.lock().down = false;
}

#[tokio::test(start_paused = true)]
async fn under_cuts_and_restarts_nothing_is_lost_or_wrong_and_the_order_is_kept() {
    for seed in seeds(12) {
        let mut random = fastrand::Rng::with_seed(seed);
        let rates: Vec<_> = (0..random.usize(1..5)).map(|_| 0.2 + random.f64() * 5.0).collect();
        let pace = ["", "max_rate = 5", "max_in_flight = 1"][random.usize(..3)];
        let mut world = World::new(seed, &rates, &format!("{}\n{pace}", variant(seed)));
        world.broker.lock().bytes_a_second = [1500, 6000, 1 << 20][random.usize(..3)];
        world.broker.lock().round_trip = Duration::from_millis(random.u64(5..900));
        rough_times(&mut world, 25).await;
        world.assert_no_wrong_state();
        world.drain(900, World::has_all).await;
        world.assert_no_wrong_state();
        world.assert_order();
        world.assert_all_alarms();
        assert_eq!(world.status(|status| (status.dropped, status.refused)), (0, 0), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_a_full_store_cuts_and_kills_no_subscriber_holds_a_wrong_state() {
    for seed in seeds(4) {
        let lines =
            format!("format = \"changes\"\nheartbeat = \"{}s\"", [5, 600][seed as usize % 2]);
        let mut world = World::new(seed, &[10.0, 4.0], &lines);
        // Far below the least that a site may give, so that it fills in seconds.
        world.settings.store_limit = 48 << 10;
        world.restart(false).await;
        world.broker.lock().bytes_a_second = 3000;
        rough_times(&mut world, 10).await;
        world.broker.lock().down = true;
        world.broker.lock().cut();
        world.run(30.0).await;
        assert!(world.status(|status| status.dropped) > 0, "seed {seed}");
        rough_times(&mut world, 10).await;
        world.assert_no_wrong_state();
        world.drain(300, |_| true).await;
        world.assert_no_wrong_state();
        world.assert_all_alarms();
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_full_link_an_alarm_goes_first_and_nothing_starves() {
    for seed in seeds(8) {
        let pace = if seed / 4 % 2 == 0 { "" } else { "max_rate = 4" };
        let lines = format!("{}\n{pace}\nhome_assistant = {}", variant(seed), seed % 2 == 0);
        let mut world = World::new(seed, &[20.0, 5.0, 2.0, 2.0], &lines);
        world.broker.lock().bytes_a_second = 2500;
        world.run(15.0).await;
        let began = Instant::now();
        for round in 1..=5 {
            world.read(3, true);
            world.broker.lock().command("a/set/setpoint", round.to_string());
            world.run(4.0).await;
            assert_eq!(world.on("d/event", |_| ()).len(), 1 + round, "seed {seed}: a late alarm");
            assert!(world.on("a/result", |_| ()).len() >= round - 1, "seed {seed}: a late result");
        }
        let count = |end: &str| world.on(end, |of| of.at).iter().filter(|at| **at > began).count();
        let live = ["a", "b", "c", "d"]
            .map(|name| count(&format!("{name}/state")) + count(&format!("{name}/change")));
        assert!(live.iter().all(|count| *count >= 7), "seed {seed}: {live:?}");
        assert!(count("/history") >= 5 && !world.on("/meta", |_| ()).is_empty(), "seed {seed}");
        assert_eq!(world.broker.lock().connections, 1, "seed {seed}");
        world.assert_order();
        world.assert_no_wrong_state();
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_events_leaves_room_for_states() {
    let mut world = World::new(1, &[0.0, 2.0], "max_rate = 20");
    for _ in 0..200 {
        (0..2).for_each(|_| world.read(0, true));
        world.run(0.05).await;
    }
    assert!(world.on("a/event", |_| ()).len() > 150 && world.on("b/state", |_| ()).len() >= 3);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_disk_holds_no_alarm_up() {
    let mut world = World::new(1, &[2.0], "");
    world.disk_stalled = true;
    world.broker.lock().down = true;
    world.run(3.0).await;
    world.read(0, true);
    world.run(3.0).await;
    world.broker.lock().down = false;
    world.run(17.0).await;
    assert_eq!(world.on("a/event", |of| of.json["event"].clone()), ["online", "raised"]);
}

#[tokio::test(start_paused = true)]
async fn a_forbidden_topic_costs_only_itself_and_its_records_wait_for_the_broker_to_relent() {
    let topics = ["b/event", "b/state", "b/history", "b/meta", "b/", "status", "homeassistant/"];
    for seed in seeds(14) {
        let forbidden = topics[seed as usize % topics.len()];
        let lines = if forbidden.starts_with("home") {
            "home_assistant = true".into()
        } else {
            variant(seed)
        };
        let mut world = World::new(seed, &[1.0, 1.0, 1.0], &lines);
        world.broker.lock().forbidden = Some(forbidden);
        world.run(5.0).await;
        (0..3).for_each(|device| world.read(device, true));
        world.broker.lock().cut();
        world.run(70.0).await;
        let connections = world.broker.lock().connections;
        world.run(20.0).await;
        assert_eq!(world.broker.lock().connections, connections, "seed {seed}: still hung up on");
        world.drain(5, |world| world.missing(0) + world.missing(2) == 0).await;
        let problem = world.status(|status| status.refusal.clone()).unwrap();
        assert!(
            problem.contains(forbidden) && problem.contains(" bytes on "),
            "seed {seed}: {problem}"
        );
        assert!(world.status(|status| status.refused) > 0, "seed {seed}");
        assert_eq!(
            world.on("a/meta", |_| ()).len().min(world.on("c/meta", |_| ()).len()).min(1),
            1
        );
        world.assert_no_wrong_state();

        world.broker.lock().forbidden = None;
        let same = Box::new(world.settings.clone());
        world.order(|done| Order::Reload(same, done)).await;
        world
            .drain(20, |world| {
                world.has_all() && !world.on(forbidden, |_| ()).is_empty()
                    || forbidden.ends_with('/') && world.has_all()
            })
            .await;
        world.assert_all_alarms();
        world.assert_no_wrong_state();
        assert_eq!(world.status(|status| status.refusal.clone()), None, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_mistyped_command_a_large_packet_and_a_denied_subscription_each_cost_only_themselves() {
    for seed in seeds(12) {
        let mut world = World::new(seed, &[1.0, 1.0], &variant(seed));
        let named = ["carc/result", "/meta", "/set"][seed as usize % 3];
        world.broker.lock().forbidden = Some("carc/");
        world.broker.lock().size_limit = (named == "/meta").then_some(600);
        world.broker.lock().denies_subscriptions = named == "/set";
        world.run(2.0).await;
        if named == "carc/result" {
            world.broker.lock().command("carc/set/power", "on".into());
        }
        world.run(25.0).await;
        let connections = world.broker.lock().connections;
        world.run(30.0).await;
        assert_eq!(world.broker.lock().connections, connections, "seed {seed}");
        world.drain(5, World::has_all).await;
        let problem = world.status(|status| status.refusal.clone()).unwrap();
        assert!(problem.contains(named), "seed {seed}: {problem}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_topic_that_is_forbidden_only_later_is_found_too() {
    let mut world = World::new(1, &[1.0, 1.0], "");
    world.run(20.0).await;
    world.broker.lock().forbidden = Some("b/state");
    world.run(60.0).await;
    world.drain(30, World::has_all).await;
    assert!(world.status(|status| status.refused) > 0);
}

#[tokio::test(start_paused = true)]
async fn a_flapping_link_loses_nothing() {
    for seed in seeds(16) {
        let mut world = World::new(seed, &[1.0, 0.5], &variant(seed));
        world.broker.lock().bytes_a_second = 6000;
        world.broker.lock().round_trip = Duration::from_millis(world.random.u64(20..600));
        world.run(3.0).await;
        world.broker.lock().command("a/set/setpoint", "5".into());
        while world.site.devices[0].state().samples[1].value().is_none() {
            world.step().await;
        }
        // It breaks by the byte, by chance or like clockwork.
        world.broker.lock().breaks_within = (seed % 3 == 0).then_some(3000);
        world.broker.lock().cut();
        for round in 0..80 {
            let seconds = if seed % 3 == 1 { world.random.f64() * 2.0 } else { 1.0 };
            world.run(seconds).await;
            world.read(0, round % 10 == 0);
            if seed % 3 != 0 {
                world.broker.lock().cut();
            }
        }
        world.broker.lock().breaks_within = None;
        world.drain(90, |world| world.has_all() && !world.on("a/result", |_| ()).is_empty()).await;
        world.assert_all_alarms();
        world.assert_no_wrong_state();
    }
}

#[tokio::test(start_paused = true)]
async fn a_state_that_has_grown_too_large_does_not_leave_the_last_one_retained() {
    let mut unlimited = World::new(1, &[0.0], "");
    unlimited.run(1.0).await;
    let mut world = World::new(1, &[0.0], "");
    world.broker.lock().size_limit = unlimited.on("a/state", |of| of.json.to_string().len()).pop();
    world.run(30.0).await;
    world.site.devices[0].update(std::time::Instant::now(), |update| update.lost());
    world.run(90.0).await;
    assert_eq!(world.on("a/state", |of| of.json.clone()).last().unwrap(), "");
    assert_eq!(world.on("a/event", |of| of.json["event"].clone()).last().unwrap(), "offline");
}

#[tokio::test(start_paused = true)]
async fn an_alarm_is_out_soon_after_a_broker_that_hung_up_on_everything_has_recovered() {
    for seed in seeds(4) {
        let mut world = World::new(seed, &[1.0], &variant(seed));
        world.run(5.0).await;
        world.broker.lock().forbidden = Some("");
        world.read(0, true);
        world.run(45.0 + 50.0 * seed as f64).await;
        world.broker.lock().forbidden = None;
        world.read(0, true);
        world.run(32.0).await;
        world.assert_all_alarms();
        world.drain(30, World::has_all).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_is_never_acknowledged_is_named_and_set_aside() {
    let mut world = World::new(1, &[1.0], "");
    world.broker.lock().ignored = Some("carc/");
    world.run(2.0).await;
    world.broker.lock().command("carc/set/power", "on".into());
    world.run(120.0).await;
    let problem = world.status(|status| status.refusal.clone()).unwrap();
    assert!(problem.contains("never answers") && problem.contains("carc/result"), "{problem}");
    assert!(world.broker.lock().connections <= 5);
    world.drain(5, World::has_all).await;
}

#[tokio::test(start_paused = true)]
async fn a_hiccup_of_a_broker_that_is_known_to_be_strict_bans_no_alarm_for_long() {
    for seed in seeds(4) {
        let mut world = World::new(seed, &[1.0], &variant(seed));
        world.broker.lock().forbidden = Some("carc/");
        world.run(2.0).await;
        world.broker.lock().command("carc/set/power", "on".into());
        world.run(20.0).await;
        world.broker.lock().forbidden = Some("");
        world.read(0, true);
        world.run(4.0 + 3.0 * seed as f64).await;
        world.broker.lock().forbidden = Some("carc/");
        world.run(20.0).await;
        world.assert_all_alarms();
    }
}

#[tokio::test(start_paused = true)]
async fn several_things_over_a_size_limit_among_small_ones_are_all_found() {
    for seed in seeds(8) {
        // Each device's first states are larger than its later ones, and meta is larger still.
        let mut world = World::new(seed, &[2.0, 2.0], &format!("qos = {}", seed % 2));
        world.broker.lock().down = true;
        world.broker.lock().size_limit = Some(310);
        world.run(3.0).await;
        let rest = [
            ("setpoint", Value::Int(1)),
            ("power", Value::Int(1)),
            ("mode", Value::Int(1)),
            ("energy", Value::Float(1.0)),
            ("model", Value::Text("m".into())),
            ("reset", Value::Int(1)),
        ];
        let rest = rest.map(|(point, value)| (point, Ok(value)));
        world.site.devices.iter().for_each(|device| fixture::reply(device, &rest));
        world.run(2.0).await;
        world.broker.lock().down = false;
        world.run(45.0).await;
        let connections = world.broker.lock().connections;
        let states = world.on("/state", |_| ()).len();
        world.run(30.0).await;
        assert_eq!(world.broker.lock().connections, connections, "seed {seed}");
        assert!(world.on("/state", |_| ()).len() > states + 80, "seed {seed}");
        assert!(world.status(|status| status.refused) >= 4, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn online_is_said_again_after_the_will_of_an_earlier_client_id_may_have_come() {
    let mut world = World::new(1, &[1.0], "");
    world.run(2.0).await;
    let mut settings = world.settings.clone();
    settings.connection.client_id = "new".into();
    world.order(|done| super::Order::Reload(Box::new(settings), done)).await;
    let reloaded = tokio::time::Instant::now();
    world.run(120.0).await;
    let said = world.on("status", |of| (of.json == "online", (of.at - reloaded).as_secs()));
    assert!(matches!(said[..], [.., (true, 0), (true, 9..=10), (true, 54..=55)]), "{said:?}");
}

#[tokio::test(start_paused = true)]
async fn a_burst_does_not_slow_a_link_that_is_behind() {
    let mut world = World::new(1, &[0.0], "max_in_flight = 1");
    world.broker.lock().round_trip = Duration::ZERO;
    world.run(2.0).await;
    let before = world.broker.lock().arrivals.len();
    for _ in 0..100 {
        for _ in 0..2 {
            world.read(0, false);
            tokio::task::yield_now().await;
        }
        sleep(Duration::from_millis(1)).await;
    }
    // The broker takes a message in each step of the simulated clock.
    let sent = world.broker.lock().arrivals.len() - before;
    assert!(sent >= 95, "{sent} messages in 100 ms");
}
