//! A site's own map, and the listing of both kinds.

use std::sync::Arc;

use super::{Bench, int};
use crate::input::table::Hints;
use crate::point::{
    Access, DeviceInfo, Failure, Kind, Model, PointDef, Quality, Roster, Value, WriteError, fixture,
};
use crate::sides::modbus::settings::Settings;
use crate::sides::modbus::units::Units;
use crate::sides::modbus::{CustomMap, listing};

const HEADINGS: &str = "unit_id,table,address,device,point,item,type,scale,order,access\n";

/// `a` has the default map as unit 1, and `b` has no unit id.
fn devices() -> Vec<(DeviceInfo, Arc<Model>)> {
    let b = DeviceInfo { unit_id: None, ..fixture::info("b", 2) };
    vec![(fixture::info("a", 1), fixture::model()), (b, fixture::model())]
}

fn load(bytes: &[u8], devices: &[(DeviceInfo, Arc<Model>)]) -> Result<CustomMap, String> {
    CustomMap::parse("scada.csv".as_ref(), bytes, &Hints::default(), devices)
        .map_err(|e| e.to_string())
}

fn map(rows: &str) -> Result<CustomMap, String> {
    load(format!("{HEADINGS}{rows}").as_bytes(), &devices())
}

fn bench(rows: &str) -> Bench {
    let bench = Bench::of(fixture::site_of(devices()), Some(map(rows).unwrap()));
    bench.reply(0, &[("temperature", int(-123)), ("run_time", int(70_000)), ("power", int(1))]);
    bench.reply(1, &[("temperature", int(4000)), ("energy", Ok(Value::Float(0.35f32.into())))]);
    bench
}

#[test]
fn a_column_that_would_change_the_values_is_not_passed_over() {
    let with = |heading: &str, cell: &str| {
        let list = format!("unit_id,address,device,point,{heading}\n7,0,a,temperature,{cell}");
        load(list.as_bytes(), &devices())
    };
    for heading in ["Gain (x)", "Offset", "Bit", "Scale (÷)"] {
        assert!(with(heading, "2").unwrap_err().contains(heading), "{heading}");
    }
    assert!(with("Function", "4 (read)").unwrap_err().contains("could change a table"));
    assert!(with("Factor", "10").unwrap_err().ends_with("\n  map_columns.divisor = \"Factor\""));
    for (heading, cell) in
        [("Division factor", "100"), ("小数位", "2"), ("Transform", "scale(0.01)")]
    {
        assert_eq!(with(heading, cell), with("scale", "0.01"), "{heading}");
    }
    assert!(with("Rate", "0.01").unwrap_err().contains("map_columns.scale"));
    assert!(with("Gain", "").is_ok());
    assert!(with("Remark", "2").is_ok());
}

#[test]
fn a_slight_doubt_neither_stops_a_site_nor_changes_what_it_serves() {
    let with = |point: &str, heading: &str, cell: &str| {
        let list = format!("unit_id,address,device,point,{heading}\n7,0,a,{point},{cell}");
        load(&encoding_rs::GB18030.encode(&list).0, &devices()).unwrap()
    };
    assert_eq!(with("energy", "Factor", "10"), with("energy", "scale", "10"));
    for (heading, cell) in [
        ("Remark", "in 0.01 K"),
        ("Old type", "INT32"),
        ("Source", "input register"),
        ("Site", "深圳"),
    ] {
        assert_eq!(with("temperature", heading, cell), with("temperature", "x", ""), "{heading}");
    }
}

#[test]
fn a_point_takes_any_type_scale_and_order() {
    bench(
        "7,holding,0,a,temperature
         7,holding,1,a,temperature,,int16,1
         7,holding,2,a,temperature,,float,,CDAB
         7,holding,4,a,run_time,,u32,,DCBA
         7,holding,6,b,energy,,u16,0.1
         7,holding,8,a,temperature,,f64
         7,input,65534,b,temperature,,i32,0.001
         7,coil,9,a,power",
    )
    .expect(
        "7: 03 0000 000C -> 03 18 FF85 FFF4 CCCD C144 7011 0100 0004 0000 C028 9999 9999 999A
         7: 04 FFFE 0002 -> 04 04 0006 1A80
         7: 04 FFFF 0002 -> 84 02
         7: 01 0008 0002 -> 01 01 02
         7: 02 0009 0001 -> 82 02
         1: 03 0064 0001 -> 03 02 FF85
         2: 03 0064 0001 -> 83 0A",
    );
}

#[test]
fn a_value_that_does_not_fit_is_the_marker_and_the_marker_cannot_be_written() {
    bench(
        "7,holding,0,a,temperature,,u16
         7,holding,1,b,temperature,,i16,0.01
         7,holding,2,a,run_time,,u16",
    )
    .expect(
        "7: 03 0000 0003 -> 03 06 FFFF 8000 FFFF
         7: 06 0002 FFFF -> 86 03",
    );
}

#[test]
fn status_and_quality_can_be_placed_and_outlast_their_device() {
    let mut bench = bench(
        "255,input,0,a,,online
         255,input,1,a,temperature,quality
         255,input,2,,,devices_offline
         255,input,3,b,temperature
         255,input,4,a,temperature
         255,discrete,0,a,temperature,good
         255,discrete,1,b,temperature,good",
    );
    bench.expect("255: 02 0000 0002 -> 02 01 03");
    bench.lose(0);
    bench.expect(
        "255: 04 0000 0004 -> 04 08 0000 0002 0001 0FA0
         255: 04 0000 0005 -> 84 0B
         255: 02 0000 0002 -> 02 01 02
         0: 03 0000 0001 -> 03 02 0001",
    );
    bench.reply(1, &[("temperature", Err(Quality::Fault))]);
    bench.expect("255: 02 0001 0001 -> 02 01 00");
}

const TWO_SETPOINTS: &str = "7,holding,0,a,setpoint,,i16,0.01
                             7,holding,1,b,setpoint,,f32,,CDAB
                             7,holding,3,b,power,,,,,R";

#[test]
fn a_write_across_devices_is_checked_whole_before_any_is_sent() {
    let mut bench = bench(TWO_SETPOINTS);
    bench.expect(
        "7: 10 0000 0003 06 01F4 0000 4180 -> 90 03
         7: 06 0003 0001 -> 86 02",
    );
    assert_eq!(bench.logged(), ["b out_of_range", "a out_of_range", "b read_only"]);
    assert!(bench.sent.is_empty());
    bench.expect("7: 10 0000 0003 06 01F9 0000 4140 -> 10 0000 0003");
    assert_eq!(bench.sent, ["a.setpoint=5.1", "b.setpoint=12.0"]);
}

#[test]
fn a_write_that_one_device_took_is_not_called_busy() {
    let mut bench = bench(TWO_SETPOINTS);
    bench.bus = |command| match command.device.info.name.as_str() {
        "a" => command.finish(Some(Failure::new(WriteError::Busy, ""))),
        _ => fixture::confirm(command),
    };
    bench.expect("7: 10 0000 0003 06 01F4 0000 4140 -> 90 04");
}

#[test]
fn a_device_that_has_left_the_site_gives_no_value_and_takes_none() {
    let mut bench = bench(TWO_SETPOINTS);
    let devices = bench.site.devices[1..].to_vec();
    bench.site.plant.set_roster(Roster { devices, buses: Vec::new() });
    bench.units = Units::new(&bench.site.plant, Some(map(TWO_SETPOINTS).unwrap().into()));
    bench.expect(
        "7: 03 0000 0001 -> 83 0B
         7: 06 0000 0001 -> 86 02
         7: 10 0001 0002 04 0000 4140 -> 10 0001 0002",
    );
    assert_eq!(bench.sent, ["b.setpoint=12.0"]);
}

#[test]
fn mistakes_name_their_line_and_remedy() {
    for (rows, wanted) in [
        (
            "7,holding,5,a,run_time\n\n7,holding,6,b,power",
            "scada.csv:4: holding address 6 of unit 7 overlaps line 2",
        ),
        (
            "1,holding,0,b,power",
            "scada.csv:2: unit 1 already shows the default map of device \"a\"",
        ),
        ("7,holding,0,a,temprature", "did you mean \"temperature\""),
        (
            "7,holding,0,c,power\n7,,1,a,power",
            "use one of: a, b\nscada.csv:3: the table is missing",
        ),
        ("7,holding,40001,a,power", "map_addresses = \"modicon\""),
        ("256,holding,0,a,power", "from 0 to 255"),
        ("7,holding,65535,a,run_time", "past address 65535"),
        ("7,coil,0,a,temperature", "holds only bools"),
        ("7,holding,0,a,temperature,,f32_cdab,,ABCD", "has the order CDAB, but the row gives ABCD"),
        ("7,holding,0,a,model,,u16", "cannot be shown as u16"),
        ("7,holding,0,a,mode,,,0.1", "takes no scale"),
        ("7,input,0,a,power,,,,,RW", "can only be read"),
        ("7,holding,0,a", "needs a device and a point"),
        ("7,holding,0,,,age", "needs a device"),
        ("Chillers", "stands alone"),
    ] {
        let error = map(rows).unwrap_err();
        assert!(error.contains(wanted), "{error}");
    }
}

#[test]
fn the_listing_shows_both_maps() {
    let map = Some(map("7,input,10000,b,setpoint,,f32,,CDAB").unwrap().into());
    let settings = Settings { map, ..Settings::default() };
    let json: Vec<serde_json::Value> =
        serde_json::from_slice(&listing::to_bytes(listing::json, Some(&settings), &devices()))
            .unwrap();
    let keys =
        ["device", "point", "unit_id", "register", "type", "words", "scale", "unit", "access"];
    let row = |at: usize| keys.map(|key| json[at][key].to_string()).join(" ").replace('"', "");
    assert_eq!(json.len(), 10);
    assert_eq!(row(1), "a setpoint 1 101 i16 1 0.1 °C write");
    assert_eq!(row(3), "a mode 1 103 enum 1 1 null write");
    assert_eq!(row(9), "b setpoint 7 10000 f32 2 1 °C read");
    assert_eq!(json[3]["choices"]["4"], "heat");
    let csv =
        String::from_utf8(listing::to_bytes(listing::csv, Some(&settings), &devices())).unwrap();
    assert!(csv.starts_with("\u{FEFF}device,point,"), "{csv}");
    assert!(
        csv.contains("\r\na,setpoint,,1,holding,101,40102,i16,1,0.1,,°C,write,-5,15,2202,42203,")
    );
    assert!(csv.contains("\r\nb,setpoint,,7,input,10000,310001,f32,2,1,CDAB,"), "{csv}");
}

#[test]
fn a_label_that_looks_like_a_formula_stays_text() {
    let def = fixture::point("-x", 100, Kind::Bool, Access::Read);
    let def = PointDef { label: "=1+1\r\n@A1".into(), label_zh: Some("\t+回风".into()), ..def };
    let devices =
        [(fixture::info("a", 1), Arc::new(Model::new("m".into(), "M".into(), vec![def])))];
    let csv = String::from_utf8(listing::to_bytes(listing::csv, None, &devices)).unwrap();
    assert!(csv.contains("\r\na,'-x,") && csv.ends_with(",'=1+1  @A1,' +回风,\r\n"), "{csv}");
}

#[test]
fn the_listing_is_itself_a_custom_map() {
    let mut devices = devices();
    let csv = listing::to_bytes(listing::csv, None, &devices[..1]);
    devices[0].0.unit_id = None;
    let map = load(&csv, &devices).unwrap();
    let mut custom = Bench::of(fixture::site_of(devices), Some(map));
    custom.reply(0, &[("temperature", int(-123)), ("setpoint", int(50)), ("power", int(1))]);
    let read = super::hex("03 0064 0020");
    assert_eq!(custom.ask(1, &read), Bench::new().ask(1, &read));
}

#[test]
fn every_format_is_written_as_it_is_made_and_stops_with_its_reader() {
    let devices = vec![(fixture::info("a", 1), fixture::model()); 200];
    for write in [listing::table, listing::csv, listing::json] {
        let mut room = [0; 300];
        let error = write(None, &devices, &mut &mut room[..]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::WriteZero);
        assert_eq!(room, listing::to_bytes(write, None, &devices)[..300]);
    }
}

#[test]
fn a_point_that_is_switched_off_reads_as_absent_and_hides_no_other() {
    let mut model = Model::clone(&fixture::model());
    model.truncate(1);
    let rows = "7,holding,0,a,temperature,,,,,\n7,holding,1,a,setpoint,,,,,\n7,holding,2,a,setpoint,quality,,,,";
    let site = fixture::site_of([(fixture::info("a", 1), Arc::new(model))]);
    let mut bench = Bench::of(site, Some(map(rows).unwrap()));
    bench.reply(0, &[("temperature", int(5))]);
    for (unit, request, reply) in [
        (7, "03 0000 0003", "03 06 0005 8000 0004"),
        (1, "03 0064 0002", "03 04 0005 8000"),
        (1, "03 17D4 0002", "03 04 0000 0004"),
        (1, "06 0065 0001", "86 02"),
    ] {
        let heard = bench.serve(&mut &super::framed(1, unit, &super::hex(request))[..]);
        assert_eq!(heard[7..], super::hex(reply), "{request}");
    }
}
