//! The manual and the schemas against the program. With `REGENERATE=1` these tests rewrite what is
//! generated, instead of failing on it.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use crate::bench::{Bench, Running, repository};

const OPENING: &str = "<!-- coldbridge ";
const CLOSING: &str = "<!-- end -->";

fn assert_current(path: &Path, wanted: &str) {
    if std::env::var_os("REGENERATE").is_some() {
        fs::write(path, wanted).unwrap();
    }
    let current = fs::read_to_string(path).is_ok_and(|text| text == wanted);
    assert!(current, "{} is stale; run: REGENERATE=1 cargo test current", path.display());
}

#[test]
fn schema_prints_the_files_that_editors_are_pointed_to() {
    for kind in ["site", "mapping"] {
        let schema = Bench::new().run(&format!("schema {kind}")).exits(0).out;
        let file = repository().join(format!("schemas/{kind}.schema.json"));
        assert_eq!(schema, fs::read_to_string(file).unwrap());
    }
}

#[test]
fn the_device_pages_tables_are_current() {
    for entry in repository().join("docs/devices").read_dir().unwrap() {
        let (bench, path) = (Bench::new(), entry.unwrap().path());
        let page = fs::read_to_string(&path).unwrap();
        let mut pieces = page.split(OPENING);
        let mut wanted = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let (words, rest) = piece.split_once(" -->").unwrap();
            let (table, after) =
                (bench.run(words).exits(0).out, rest.split_once(CLOSING).unwrap().1);
            wanted += &format!("{OPENING}{words} -->\n{table}{CLOSING}{after}");
        }
        assert_current(&path, &wanted);
    }
}

/// A block that starts with `# name` is a file. In a console block, `$` starts a command, and the
/// other lines must be in its output.
#[test]
fn following_add_a_device_ends_in_live_values() {
    let bench = Bench::new();
    let page = fs::read_to_string(repository().join("docs/add-a-device.md")).unwrap();
    let [scada, web] = [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|free| free.local_addr().unwrap());
    let mut running = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (language, text) = block.split_once('\n').unwrap();
        if language != "console" {
            bench.file(text.lines().next().unwrap().strip_prefix("# ").unwrap(), text);
            continue;
        }
        for step in text.split("$ coldbridge ").skip(1) {
            let (words, shown) = step.split_once('\n').unwrap();
            if let Some(words) = words.strip_suffix('&') {
                let mut command = bench.command(&format!("coldbridge {words}"));
                command.env("COLDBRIDGE__MODBUS__LISTEN", scada.to_string());
                command.env("COLDBRIDGE__HTTP__LISTEN", web.to_string());
                let program = Running::new(command);
                program.wait_for(if words.starts_with("run") { "started" } else { "port =" });
                running.push(program);
                continue;
            }
            let out = bench.run(words).exits(0).out;
            for line in shown.lines().filter(|line| *line != "…") {
                assert!(
                    out.lines().any(|printed| printed == line),
                    "{words}: no {line:?} in\n{out}"
                );
            }
        }
    }
    let mut client = TcpStream::connect(scada).unwrap();
    let registers = (0..300).find_map(|_| {
        client.write_all(&[0, 1, 0, 0, 0, 6, 1, 3, 0, 100, 0, 5]).unwrap();
        let (mut head, mut data) = ([0; 9], [0; 10]);
        client.read_exact(&mut head).unwrap();
        std::thread::sleep(Duration::from_millis(50));
        (head[7] == 3).then(|| client.read_exact(&mut data).map(|()| data).unwrap())
    });
    assert_eq!(registers.unwrap().to_vec(), [625u16, 231, 1, 0, 45].map(u16::to_be_bytes).concat());
}
