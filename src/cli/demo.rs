//! `coldbridge demo`: the real bridge, with simulated devices at the other end of its buses.

use std::fmt::Write;
use std::io::{ErrorKind, IsTerminal};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;

use super::print;
use super::signals::Signals;
use crate::bridge::Bridge;
use crate::mapping::{Options, Source};
use crate::net;
use crate::net::ListenError;
use crate::point::{Device, Plant};
use crate::sides::{StartError, bacnet, modbus, web};
use crate::sim::{self, Simulated, SimulatedLine};
use crate::site::Site;
use crate::task::Task;

/// Each device's name, mapping and bus, in the order of their unit ids.
const DEVICES: [(&str, &str, &str); 5] = [
    ("crac", "east-ec-dx", "room"),
    ("ac", "midea-dcm5", "shelter"),
    ("chiller", "coolingstyle-chiller", "room"),
    ("fan", "tongye-pmsm04b", "room"),
    ("inverter", "ceeia-inverter", "cabinet"),
];

#[derive(clap::Args)]
#[command(
    after_help = "COLDBRIDGE__ variables apply as they do to a site file, for example COLDBRIDGE__HTTP__TOKEN."
)]
pub struct Args {
    /// Where the Modbus TCP server listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5020")]
    modbus: SocketAddr,
    /// Where the BACnet/IP server listens. If the port is taken, it tries the next
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:47808")]
    bacnet: SocketAddrV4,
    /// Where the embedded broker listens, or the mqtt:// URL of another broker
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:1883")]
    mqtt: String,
    /// Where the web page is served
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    http: SocketAddr,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let scratch = tempfile::Builder::new().prefix("coldbridge-demo-").tempdir();
    let state_dir =
        scratch.as_ref().map_or_else(|_| PathBuf::from("state"), |folder| folder.path().to_owned());
    let (buses, _simulators) = simulate()?;
    let mut site = Site::from_text("the demo's site", &site_text(&args, &state_dir, &buses)?)?;
    let bridge = start(&mut site).await.map_err(|error| name_the_flag(error, &site))?;
    print(welcome(&args, &site)?)?;
    // A terminal gets one table that is redrawn, and a log gets one now and then.
    let live = std::io::stdout().is_terminal();
    let (mut pause, mut shown) = (Duration::from_secs(if live { 0 } else { 2 }), false);
    while tokio::time::timeout(pause, signals.next()).await.is_err() {
        let lines: String = table(&bridge.plant)
            .iter()
            .map(|line| {
                if live { format!("\x1b[2K\x1b[?7l{line}\x1b[?7h\n") } else { format!("{line}\n") }
            })
            .collect();
        let back = if live && shown { format!("\x1b[{}A", DEVICES.len()) } else { String::new() };
        print(format!("{back}{lines}{}", if live { "" } else { "\n" }))?;
        (pause, shown) = (Duration::from_secs(if live { 1 } else { 10 }), true);
    }
    bridge.stop().await;
    Ok(())
}

/// Any BACnet tool on this machine holds port 47808, so the demo moves on to the next. If sixteen
/// are taken, it runs without BACnet.
async fn start(site: &mut Site) -> Result<Bridge, StartError> {
    let mut tries = 1..16;
    loop {
        let error = match Bridge::start(site).await {
            Err(StartError::Listen(error)) if error.cause.kind() == ErrorKind::AddrInUse => error,
            other => return other,
        };
        let is_in_the_way = |side: &&bacnet::Settings| error.address == side.listen.into();
        let Some(mut moved) = site.sides.of::<bacnet::Side>().filter(is_in_the_way).cloned() else {
            return Err(error.into());
        };
        let next_port = tries.next().and(moved.listen.port().checked_add(1));
        site.sides.set::<bacnet::Side>(next_port.map(|port| {
            moved.listen.set_port(port);
            moved
        }));
    }
}

/// Starts each bus's devices on a loopback port. Gives the site file's lines for the buses.
fn simulate() -> anyhow::Result<(String, Vec<Task>)> {
    let mut lines = indexmap::IndexMap::<&str, Vec<Simulated>>::new();
    for (_, mapping, bus) in DEVICES {
        let adapter = Arc::new(Source::find(mapping, Path::new(""))?.compile(&Options::new())?);
        let mut device = Simulated::new(adapter.clone(), adapter.address);
        device.steady = false;
        lines.entry(bus).or_default().push(device);
    }
    let (mut text, mut tasks) = (String::new(), Vec::new());
    for (bus, devices) in lines {
        let listener = net::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        writeln!(text, "buses.{bus}.port = \"tcp://{}\"", listener.local_addr()?)?;
        let mut line = SimulatedLine::new(devices);
        line.paced = true;
        tasks.push(Task::vital(
            "a simulated bus",
            sim::serve_tcp(Arc::new(Mutex::new(line)), listener),
        ));
    }
    Ok((text, tasks))
}

fn broker_url(args: &Args) -> String {
    if args.mqtt.contains("://") { args.mqtt.clone() } else { format!("embedded://{}", args.mqtt) }
}

fn site_text(args: &Args, state_dir: &Path, buses: &str) -> anyhow::Result<String> {
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let mut text =
        format!("name = \"demo\"\nstate_dir = {}\n{buses}", quoted(&state_dir.to_string_lossy()));
    writeln!(text, "modbus.listen = \"{}\"\nhttp.listen = \"{}\"", args.modbus, args.http)?;
    writeln!(
        text,
        "bacnet = {{ listen = \"{}\", instance = 260000, network = 2600 }}",
        args.bacnet
    )?;
    writeln!(text, "mqtt.url = {}", quoted(&broker_url(args)))?;
    for ((name, mapping, bus), unit) in DEVICES.into_iter().zip(1..) {
        writeln!(
            text,
            "[devices.{name}]\nbus = \"{bus}\"\nmapping = \"{mapping}\"\nunit_id = {unit}"
        )?;
        text += match name {
            "fan" => "initial = { run_mode = 'speed', speed_setpoint = 1000, airflow_level = 3 }\n",
            "inverter" => "poll = '2s'\n", // its six live values nearly fill a second at 1200 baud
            _ => "",
        };
    }
    Ok(text)
}

fn name_the_flag(error: StartError, site: &Site) -> anyhow::Error {
    let StartError::Listen(ListenError { mut address, .. }) = error else { return error.into() };
    // The sides start in this order, so of two with one address the later has failed.
    let flag = match (
        site.sides.of::<modbus::Side>().and_then(|side| side.listen),
        site.sides.of::<web::Side>().map(|side| side.listen),
    ) {
        (_, Some(http)) if http == address => "--http",
        (Some(modbus), _) if modbus == address => "--modbus",
        _ if site.sides.of::<bacnet::Side>().is_some_and(|side| address == side.listen.into()) => {
            "--bacnet"
        }
        _ => "--mqtt",
    };
    address.set_port(address.port().checked_add(1).filter(|port| *port > 1024).unwrap_or(15020));
    anyhow!(
        "{error}\nChoose another address with {flag}, for example: coldbridge demo {flag} {address}"
    )
}

fn welcome(args: &Args, site: &Site) -> anyhow::Result<String> {
    let reachable = |host: &str| {
        if matches!(host, "0.0.0.0" | "::") { "127.0.0.1".to_owned() } else { host.to_owned() }
    };
    let url = broker_url(args);
    let authority = url.rsplit(['/', '@']).find(|part| !part.is_empty()).unwrap_or_default();
    let (host, port) = authority.rsplit_once(':').unwrap_or((authority, "1883"));
    let broker = format!("-h {} -p {port}", reachable(host.trim_matches(['[', ']'])));
    let (server, scada) = (
        reachable(&args.modbus.ip().to_string()),
        format!("mbpoll -0 -1 -p {} -a 3", args.modbus.port()),
    );
    let chiller = &site.devices[2].model;
    let register = |name| {
        chiller
            .find(name)
            .map(|point| chiller.points[point].register)
            .ok_or_else(|| anyhow!("the chiller has no {name}"))
    };
    let (temperature, setpoint) = (register("temperature")?, register("temperature_setpoint")?);
    let page = if args.http.ip().is_unspecified() {
        SocketAddr::from((Ipv4Addr::LOCALHOST, args.http.port()))
    } else {
        args.http
    };
    let building = match site.sides.of::<bacnet::Side>() {
        Some(bacnet::Settings { listen, network, .. }) => format!(
            "read the chiller's temperature (pip install bacpypes3)
  echo 'read {network}:3@{}:{} analog-input,{temperature} present-value' | python3 -m bacpypes3 --route-aware --address 127.0.0.1/32:47900",
            reachable(&listen.ip().to_string()),
            listen.port()
        ),
        None => "off, because its ports are taken. Choose another with --bacnet".to_owned(),
    };
    Ok(format!(
        "coldbridge demo: five simulated devices behind the real bridge. Ctrl-C stops it.

Web page
  http://{page}/

Modbus TCP: read the chiller's temperature in tenths of a degree, then set it to 12.5 °C
  {scada} -r {temperature} {server}
  {scada} -r {setpoint} {server} 125

BACnet/IP: {building}

MQTT: watch the fan, then speed it up
  mosquitto_sub {broker} -v -t 'coldbridge/demo/fan/state' -t 'coldbridge/demo/+/result'
  mosquitto_pub {broker} -t coldbridge/demo/fan/set/speed_setpoint -m 1400

"
    ))
}

fn table(plant: &Plant) -> Vec<String> {
    let row = |device: &Arc<Device>| {
        let state = device.state();
        let main = device.model.points.iter().zip(&state.samples).filter(|(def, _)| def.main);
        let values = main.map(|(def, sample)| match sample.value() {
            Some(value) => format!(
                "{}={}{}",
                def.name,
                def.kind.show(value),
                def.unit.as_deref().unwrap_or_default()
            ),
            None => format!("{}=({})", def.name, sample.quality().name()),
        });
        format!(
            "{} {:<8}  {}",
            device.info.unit_id.unwrap_or(0),
            device.info.name,
            values.collect::<Vec<_>>().join("  ")
        )
    };
    plant.roster().devices.iter().map(row).collect()
}
