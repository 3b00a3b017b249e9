//! Site files, right and wrong.

use super::*;

const GOOD: &str = r#"name = "plant"
[buses.line]
port = "/dev/ttyUSB0"
[devices.ac]
bus = "line"
mapping = "midea-dcm5"
unit_id = 1
options = { voltage_scale = 0.1 }
points.temperature_setpoint.range = [18, 27]
[devices.big-fan]
bus = "line"
mapping = "tongye-pmsm04b"
unit_id = 2
poll = "2s"
initial = { run_mode = "speed", speed_setpoint = 1000 }
"#;

/// For a file with one mistake at most, from which no other may follow.
fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Site, FileError> {
    let variables: Vec<_> = variables
        .iter()
        .map(|(name, value)| (format!("COLDBRIDGE__{name}"), (*value).to_owned()))
        .collect();
    Site::parse("site.toml", text, Path::new("/etc/site"), &variables).map_err(|all| {
        assert_eq!(all.len(), 1, "{all:?}");
        first(all)
    })
}

#[test]
fn defaults_come_from_the_mapping_and_paths_from_the_files_folder() {
    let site = parse(GOOD, &[]).unwrap();
    assert_eq!(site.state_dir, Path::new("/etc/site/state"));
    let lines: Vec<_> =
        site.devices.iter().map(|device| (device.info.address, device.line.baud)).collect();
    assert_eq!(lines, [(0xB0, 9600), (0x33, 19200)]);
    let model = &site.devices[0].model;
    assert_eq!(
        model.points[model.find("temperature_setpoint").unwrap()].permitted(),
        "18 to 27 °C"
    );
    assert_eq!(
        model.points[model.find("voltage_a").unwrap()].kind.scale().step().to_string(),
        "0.1"
    );
}

#[test]
fn each_mistake_is_named_with_its_line() {
    for (right, wrong, line, words) in [
        ("poll =", "pol =", 14, "unknown key \"pol\"; did you mean \"poll\"?"),
        ("\"2s\"", "2", 14, "\"poll\": expected a time with its unit"),
        ("\"2s\"", "\"soon\"", 14, "write it like \"500ms\""),
        ("\"2s\"", "\"0s\"", 14, "must be from 1 ms"),
        ("poll = \"2s\"", "timeout = \"5s\"", 14, "held frames"),
        ("poll = \"2s\"", "address = 1", 14, "from 51 to 60"),
        ("poll = \"2s\"", "format = \"8X1\"", 14, "like \"8N1\""),
        ("poll = \"2s\"", "framing = \"ascii\"", 14, "not a Modbus device"),
        ("bus = \"line\"", "bus = \"lime\"", 5, "unknown bus \"lime\"; did you mean \"line\"?"),
        ("midea-dcm5", "midea-dcm", 6, "did you mean \"midea-dcm5\"?"),
        ("midea-dcm5", "own.toml", 6, "no mapping file \"/etc/site/own.toml\""),
        ("unit_id = 2", "unit_id = 1", 13, "device \"ac\" has unit_id 1 too"),
        ("unit_id = 2", "unit_id = 2.6", 13, "expected a whole number"),
        ("unit_id = 2", "unit_id = true", 13, "expected a whole number"),
        ("unit_id = 2", "unit_id = 255", 13, "the bridge's own"),
        ("devices.ac]", "devices.\"a/c\"]", 4, "cannot go in a topic"),
        ("\"plant\"", "\"plant #1\"", 1, "cannot go in a topic"),
        ("voltage_scale", "volt_scale", 8, "did you mean \"voltage_scale\"?"),
        ("= 0.1", "= 10", 8, "takes 1 or 0.1, not 10"),
        ("points.temperature_setpoint", "points.temperature_setpiont", 9, "did you mean"),
        ("points.temperature_setpoint", "points.power", 9, "takes no range"),
        ("[18, 27]", "[18, 40]", 9, "within 17 to 35"),
        ("initial = {", "# {", 10, "needs \"initial\", because every poll"),
        (", speed_setpoint = 1000", "", 15, "needs a value for speed_setpoint"),
        ("run_mode = \"speed\", ", "", 15, "run_mode needs a value"),
        ("= 1000", "= 1700", 15, "0 to 1600 rpm"),
        ("/dev/ttyUSB0", "10.0.0.5:4001", 3, "write \"tcp://10.0.0.5:4001\""),
        ("/dev/ttyUSB0", "tcp://server", 3, "needs a host and a port"),
        ("bus = \"line\"", "buss = \"line\"", 5, "did you mean \"bus\"?"),
        ("initial =", "inital =", 15, "did you mean \"initial\"?"),
        ("name =", "nmae =", 1, "did you mean \"name\"?"),
        ("port =", "prot =", 3, "did you mean \"port\"?"),
        ("[buses.", "[bus.", 2, "did you mean \"buses\"?"),
        ("\"plant\"", "7", 1, "expected text"),
        (
            "[devices.ac]",
            "[buses.twin]\nport = \"/dev/ttyUSB0\"\n[devices.ac]",
            5,
            "has this port too",
        ),
        ("unit_id = 1", "unit_id = 1\nunit_id = 3", 8, "duplicate key"),
    ] {
        assert!(GOOD.contains(right), "{right}");
        let error = parse(&GOOD.replacen(right, wrong, 1), &[])
            .err()
            .unwrap_or_else(|| panic!("{wrong} passes"));
        assert!(
            error.place == format!("site.toml:{line}") && error.message.contains(words),
            "{wrong}: {error}"
        );
    }
}

#[test]
fn variables_override_the_file_with_the_type_that_their_key_takes() {
    let variables = [
        ("NAME", "007"),
        ("DEVICES__BIG_FAN__UNIT_ID", "9"),
        ("DEVICES__BIG_FAN__UNLOCK", "true"),
        ("DEVICES__AC__OPTIONS__VOLTAGE_SCALE", "1"),
        ("MODBUS__ALLOW_WRITES_FROM", "[\"10.0.0.0/8\"]"),
    ];
    let site = parse(GOOD, &variables).unwrap();
    assert_eq!(
        (site.name.as_str(), site.devices[1].info.unit_id, site.devices[1].info.unlock),
        ("007", Some(9), true)
    );
    assert_eq!(
        site.sides.of::<crate::sides::modbus::Side>().unwrap().rights.allow_writes_from.0[0]
            .to_string(),
        "10.0.0.0/8"
    );
}

#[test]
fn a_mistake_in_a_variable_names_the_variable() {
    for (name, value) in [
        ("DEVICES__AC__UNIT_ID", "2.6"),
        ("DEVICES__AC__UNIT", "2"),
        ("DEVICES__AC__BUS", "other"),
        ("NAME__X", "y"),
    ] {
        assert_eq!(
            parse(GOOD, &[(name, value)]).err().unwrap().place,
            format!("COLDBRIDGE__{name}")
        );
    }
}

#[test]
fn like_devices_share_one_compiled_mapping() {
    let device = |address| {
        format!("d{address} = {{ bus = 'line', mapping = 'east-ec-dx', address = {address} }}\n")
    };
    let text =
        |second| format!("name = 'a'\nbuses.line.port = 'tty'\n[devices]\n{}{second}", device(1));
    let site = parse(&text(device(2)), &[]).unwrap();
    assert!(Arc::ptr_eq(&site.devices[0].model, &site.devices[1].model));
    assert!(
        parse(&text(device(1).replace("d1", "twin")), &[])
            .err()
            .unwrap()
            .message
            .contains("its own address")
    );
}

#[test]
fn the_modbus_broadcast_address_is_refused_on_a_shared_line() {
    let site = |port: &str, addresses: &[u8]| {
        let device = |at| format!("d{at} = {{ bus = 'b', mapping = 'm.toml', address = {at} }}\n");
        let devices: String = addresses.iter().map(device).collect();
        let folder = tempfile::tempdir().unwrap();
        let mapping =
            "title = 't'\nprotocol = 'modbus'\npoints.a = { register = 100, address = 0 }";
        std::fs::write(folder.path().join("m.toml"), mapping).unwrap();
        let text = format!("name = 's'\nbuses.b.port = '{port}'\n[devices]\n{devices}");
        Site::parse("site.toml", &text, folder.path(), &[]).err().map(|all| first(all).message)
    };
    assert_eq!((site("tty", &[0]), site("modbus-tcp://127.0.0.1", &[0, 1])), (None, None));
    for addresses in [[0, 1], [1, 0]] {
        assert!(site("tty", &addresses).is_some_and(|message| message.contains("broadcast")));
    }
}

#[test]
fn what_is_switched_off_is_not_offered_and_moves_no_register() {
    let registers = |site: &Site| -> Vec<_> {
        site.devices[0].model.points.iter().map(|def| (def.name.clone(), def.register)).collect()
    };
    let off = [
        ("DEVICES__AC__POINTS__VOLTAGE_A__ENABLED", "false"),
        ("DEVICES__BIG_FAN__ENABLED", "false"),
    ];
    let (mut wanted, site) = (registers(&parse(GOOD, &[]).unwrap()), parse(GOOD, &off).unwrap());
    wanted.retain(|(name, _)| name != "voltage_a");
    assert_eq!((registers(&site), site.devices.len()), (wanted, 1));
    assert!(
        site.devices[0].model.find("voltage_a").is_none() && site.devices[0].tuning.has_company
    );
    let held = parse(GOOD, &[("DEVICES__BIG_FAN__POINTS__RUN_MODE__ENABLED", "false")]);
    assert!(held.err().unwrap().message.contains("run_mode is held"));
}

fn wrong_lines(text: &str) -> Vec<usize> {
    let all = Site::parse("s", text, Path::new(""), &[]).err().unwrap();
    let mut lines: Vec<_> = all.iter().map(|mistake| mistake.place[2..].parse().unwrap()).collect();
    lines.sort_unstable();
    lines
}

#[test]
fn one_run_names_every_mistake_that_does_not_follow_from_another() {
    let text = "[buses] # wrong: the site has no name
        a.port = 'tcp://server' # wrong
        a.baud = 1 # wrong
        b.prot = 'tty' # wrong
        c.port = 'modbus-tcp://server'
        [devices.one]
        bus = 'a'
        mapping = 'midea-dcm5'
        poll = '0s' # wrong
        retries = 9 # wrong
        unlock = 'yes' # wrong
        points.nothing.label = 'x' # wrong
        points.power.range = [0, 1] # wrong
        [devices.two]
        bus = 'b'
        mapping = 'unheard-of' # wrong
        unit_id = 255 # wrong
        [devices.three]
        bus = 'c' # wrong: it is not a Modbus device
        mapping = 'midea-dcm5'
        [modbus]
        listen = 'nowhere' # wrong
        [mqtt]
        url = 'ftp://x' # wrong
        [uplinks.second]
        url = 'ftp://y' # wrong
        [http]
        lisen = '127.0.0.1:80' # wrong";
    let marked = text.lines().zip(1..).filter(|(line, _)| line.contains("# wrong"));
    assert_eq!(wrong_lines(text), marked.map(|(_, number)| number).collect::<Vec<usize>>());
}

#[test]
fn a_side_may_name_a_device_that_has_a_mistake() {
    let folder = tempfile::tempdir().unwrap();
    let map = folder.path().join("map.csv");
    std::fs::write(&map, "unit_id,address,device,point\n9,0,ac,power\n").unwrap();
    let text = format!("{GOOD}[modbus]\nmap = {map:?}\n");
    assert!(parse(&text, &[]).is_ok());
    assert_eq!(wrong_lines(&text.replace("midea-dcm5", "midea")), [6]);
}

#[test]
fn a_sides_own_mistake_is_named_beside_a_devices_and_one_that_follows_is_not() {
    let broken = GOOD.replace("midea-dcm5", "midea");
    let rules = "points.ac.power.min_interval = '1s'\npoints.'*'.voltage_a.deadband = 1";
    let text = format!("{broken}[mqtt]\nurl = 'mqtt://b'\n{rules}\n");
    assert_eq!(wrong_lines(&text), [6]);
    assert_eq!(wrong_lines(&format!("{text}points.big-fan.nothing.deadband = 1")), [6, 20]);
}

#[test]
fn a_section_in_double_brackets_is_told_so() {
    for section in ["mqtt", "http", "uplinks"] {
        let error = parse(&format!("{GOOD}[[{section}]]\nurl = 'mqtt://b'"), &[]).err().unwrap();
        assert!(error.place == "site.toml:16" && error.message.contains("single"), "{error}");
    }
}

#[test]
fn the_list_of_mistakes_is_bounded() {
    let keys: String = (0..200).map(|number| format!("key_{number} = 1\n")).collect();
    assert_eq!(wrong_lines(&keys).len(), 50);
}

#[test]
fn double_brackets_are_named_in_the_file_even_with_a_variable_under_them() {
    let text = format!("{GOOD}[[mqtt]]\nurl = 'mqtt://a'\n[[mqtt]]\nurl = 'mqtt://b'\n");
    for variables in [&[][..], &[("MQTT__PASSWORD", "secret")]] {
        assert_eq!(
            parse(&text, variables).err().unwrap().to_string(),
            "site.toml:16: \"mqtt\": expected a table for each broker ([mqtt], then [uplinks.NAME]), \
             not a list; write single brackets"
        );
    }
}

#[test]
fn a_date_is_one_mistake_wherever_it_stands() {
    for (good, key) in
        [("= 0.1", "voltage_scale"), ("= 1000", "speed_setpoint"), ("= 2", "unit_id")]
    {
        let mistake = parse(&GOOD.replace(good, "= 2026-01-01"), &[]).err().unwrap().to_string();
        assert!(mistake.starts_with("site.toml:") && mistake.contains(key), "{mistake}");
    }
}
