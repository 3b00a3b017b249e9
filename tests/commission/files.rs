//! The commands that open no port.

use std::fs;

use crate::bench::{Bench, repository};

#[test]
fn init_writes_a_site_that_passes_check_and_never_overwrites() {
    let bench = Bench::new();
    let made = bench.run("init --name hall --port tcp://127.0.0.1:4001 --json").exits(0).json();
    assert_eq!(made["port"], "tcp://127.0.0.1:4001");
    assert!(bench.run("check site.toml").exits(0).out.contains("0 devices on 1 bus"));
    let text = fs::read_to_string(bench.path("site.toml")).unwrap();
    bench.run("init").exits(2).says("exists");
    assert_eq!(fs::read_to_string(bench.path("site.toml")).unwrap(), text);
    bench.run("init other.toml --name a/b").exits(2);
    assert!(!bench.path("other.toml").exists());
}

#[test]
fn the_example_site_has_all_five_cooling_devices() {
    let bench = Bench::new();
    fs::copy(repository().join("examples/site.toml"), bench.path("site.toml")).unwrap();
    assert!(bench.run("check site.toml").exits(0).out.contains("5 devices"));
}

#[test]
fn every_mapping_file_is_listed_has_a_page_and_prints_as_a_copy_that_passes_check() {
    let bench = Bench::new();
    let listed = bench.run("mappings --json").exits(0).json();
    let listed = listed.as_array().unwrap();
    assert_eq!(listed.len(), repository().join("mappings").read_dir().unwrap().count());
    for name in listed.iter().map(|mapping| mapping["name"].as_str().unwrap()) {
        bench.file("copy.toml", bench.run(&format!("mappings {name}")).exits(0).out);
        bench.run("check copy.toml").exits(0);
        let page =
            fs::read_to_string(repository().join(format!("docs/devices/{name}.md"))).unwrap();
        assert!(page.contains(&format!("<!-- coldbridge mappings {name} --points -->")));
    }
    bench.run("mappings east-ec").exits(2).says("did you mean");
}

#[test]
fn the_two_meters_give_a_quantity_the_same_name_and_unit() {
    let bench = Bench::new();
    let [dlt, sdm] = ["dlt645-2007", "eastron-sdm630"]
        .map(|name| bench.run(&format!("mappings {name} --points --json")).json());
    let mut shared = 0;
    for point in dlt.as_array().unwrap() {
        for twin in
            sdm.as_array().unwrap().iter().filter(|twin| {
                twin["point"] == point["point"] || twin["label_zh"] == point["label_zh"]
            })
        {
            assert_eq!([&twin["point"], &twin["unit"]], [&point["point"], &point["unit"]]);
            shared += 1;
        }
    }
    assert_eq!(shared, 25);
}

#[test]
fn decode_exits_by_whether_the_frames_are_good_bad_or_no_hex() {
    let bench = Bench::new();
    let log = "\u{FEFF}发送：FE 11 02 01 14\r\n返回：FE 04 02 01 07\r\n";
    bench.file("utf16.txt", log.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let refusal = bench.run("decode --json < utf16.txt").exits(0).json();
    assert!(refusal[1]["summary"].as_str().unwrap().starts_with("refused"), "{refusal}");
    assert!(bench.run("decode FE 04 02 01 05").exits(1).out.contains("expected 07"));
    bench.run("decode 'CO 07'").exits(2).says("\"CO\" is not hex");
    bench.run("decode < /dev/null").exits(2).says("no frame");
    bench.run("decode < /dev/zero").exits(2).says("1 MiB");
}

#[test]
fn completions_the_man_page_and_the_docs_know_every_command() {
    let bench = Bench::new();
    let help = bench.run("--help").out;
    let commands = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands = commands
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next());
    let commands: Vec<_> = commands.filter(|name| *name != "help").collect();
    assert!(commands.len() >= 14 && !commands.contains(&"manual"), "{commands:?}");
    let (manual, script) =
        (bench.run("manual").exits(0).out, bench.run("completions zsh").exits(0).out);
    let page = fs::read_to_string(repository().join("docs/commands.md")).unwrap();
    for name in commands {
        assert!(manual.contains(&format!("COLDBRIDGE {}", name.to_uppercase())), "{name}");
        assert!(script.contains(&format!("({name})")), "{name}");
        assert!(page.contains(&format!("`{name}")), "docs/commands.md lacks {name}");
    }
}

#[test]
fn a_site_is_not_taken_for_a_mapping_because_both_would_have_one_mistake() {
    let bench = Bench::new();
    bench.file("site.toml", "modbus = true\nname = 's'\nbuses.b.port = 'tty'");
    let ran = bench.run("check site.toml").exits(2).says("expected a table");
    assert!(!ran.err.contains("unknown key"), "{}", ran.err);
}

#[test]
fn a_heading_is_found_however_its_accent_was_typed() {
    let bench = Bench::new();
    bench.file("list.csv", "Désigné,address,type,table\nroom,1,u16,input\n");
    bench
        .run("import list.csv --addresses zero-based --column name=De\u{301}signe\u{301}")
        .exits(0);
}

#[test]
fn a_read_without_points_is_a_mistake_in_a_mapping_but_stops_no_site() {
    let bench = Bench::new();
    bench.file(
        "m.toml",
        "title = 't'\nprotocol = 'framed'\nframe.request = 'AA <body> 55'\npoints.a.register = 100
        reads.state = { send = '10', expect = '11 {a}' }
        reads.wake = { send = '20', expect = '21' }",
    );
    bench.file(
        "site.toml",
        "name = 's'\nbuses.b.port = 'tty'\ndevices.d = { bus = 'b', mapping = 'm.toml' }",
    );
    bench.run("check m.toml").exits(2).says("gives no point");
    bench.run("check site.toml").exits(0).says("keeps sending it");
}
