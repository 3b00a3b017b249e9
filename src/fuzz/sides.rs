//! What clients send: Modbus and BACnet requests, MQTT commands, and packets for the broker.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::engine::assert_fits;
use crate::point::{Access, Command, Device, Kind, Plant, Roster, Value};
use crate::site::Site;

static SITE: LazyLock<Site> = LazyLock::new(|| {
    let text = "name = 'fuzz'\nbuses.line.port = 'tty'\n[devices]
        a = { bus = 'line', unit_id = 1, mapping = 'ceeia-inverter', unlock = true }
        b = { bus = 'line', unit_id = 2, mapping = 'coolingstyle-chiller' }
        c = { bus = 'line', unit_id = 3, mapping = 'tongye-pmsm04b', initial = { run_mode = 'stop' } }";
    Site::from_text("fuzz.toml", text).unwrap()
});

/// The first two devices are online.
fn plant() -> (Arc<Plant>, UnboundedReceiver<Command>) {
    let (plant, (sender, queue)) = (Plant::new(), unbounded_channel());
    let device = |(info, model)| Device::new(info, model, plant.hub.clone(), sender.clone());
    let devices: Vec<_> = SITE.models().iter().cloned().map(device).collect();
    for device in &devices[..2] {
        device.update(Instant::now(), |update| update.heard());
    }
    plant.set_roster(Roster { devices, buses: Vec::new() });
    (plant, queue)
}

/// Nothing may reach a bus that its point does not permit.
fn assert_permitted(queue: &mut UnboundedReceiver<Command>) {
    while let Ok(command) = queue.try_recv() {
        for (point, value) in &command.values {
            let def = &command.device.model.points[*point];
            assert_fits(def, value);
            assert!(
                def.access == Access::Write
                    || (def.access == Access::Service && command.device.info.unlock)
            );
            if let (Kind::Number { scale, .. }, Value::Int(steps), Some(range)) =
                (&def.kind, value, &def.range)
            {
                assert!(range.contains(&scale.value(*steps)), "{} got {value:?}", def.name);
            }
        }
    }
}

pub fn modbus_server(data: &[u8]) {
    let (plant, mut queue) = plant();
    let replies = crate::sides::modbus::answer_stream(&plant, data);
    assert_permitted(&mut queue);
    let mut rest = &replies[..];
    while let [_, _, 0, 0, 0, length @ 3..=254, ref after @ ..] = *rest {
        rest = &after[length.into()..];
    }
    assert!(rest.is_empty(), "a reply is no Modbus TCP frame");

    // The same bytes on a serial line, as they are and as frames with good checksums.
    let crc = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
    let parts = data.split(|byte| *byte == 0xA5);
    let frames: Vec<_> =
        parts.clone().map(|it| [it, &crc.checksum(it).to_le_bytes()].concat()).collect();
    let parts = parts.chain(frames.iter().map(Vec::as_slice));
    for reply in crate::sides::modbus::answer_line(&plant, parts) {
        assert!(crc.checksum(&reply) == 0 && reply.len() <= 256, "a reply is no RTU frame");
        assert!(matches!(reply[0], 1..=3 | 255), "a reply is for another unit");
    }
    assert_permitted(&mut queue);
}

/// A run of datagrams, each as a kind, a length and its bytes. Most kinds get good headers, without
/// which few inputs would reach a service.
pub fn bacnet(mut data: &[u8]) {
    let mut datagrams = Vec::new();
    while let [kind, length, ref rest @ ..] = *data {
        let (bytes, after) = rest.split_at(rest.len().min(length.into()));
        let npdu = match kind % 6 {
            0 | 1 => bytes.to_vec(),
            2 => [&[1, 0], bytes].concat(),
            to_device => [&[1, 0x24, 0x0A, 0x28, 1, to_device - 2, 255], bytes].concat(),
        };
        let [high, low] = (npdu.len() as u16 + 4).to_be_bytes();
        let header = if kind % 6 == 0 { &[][..] } else { &[0x81, 0x0A, high, low] };
        datagrams.push([header, &npdu].concat());
        data = after;
    }
    let (plant, mut queue) = plant();
    let datagrams = datagrams.iter().map(Vec::as_slice);
    let check = || assert_permitted(&mut queue);
    for reply in crate::sides::bacnet::answer_datagrams(&plant, datagrams, check) {
        let [0x81, _, high, low, ..] = reply[..] else { panic!("a reply is not BACnet/IP") };
        assert_eq!(usize::from(u16::from_be_bytes([high, low])), reply.len());
        assert!((6..=1507).contains(&reply.len()), "a reply has {} bytes", reply.len());
    }
}

/// The first byte chooses the device and the topic: `set`, or a point's own.
pub fn command(data: &[u8]) {
    let [choice, ref payload @ ..] = *data else { return };
    let (plant, mut queue) = plant();
    let device = &plant.roster().devices[usize::from(choice % 3)];
    let point = device.model.points.get(usize::from(choice / 3)).map(|def| def.name.as_str());
    let request = crate::sides::mqtt::request::parse(point, payload);
    if request.problem.is_none() {
        device.command("fuzz", &request.values, None);
    }
    assert_permitted(&mut queue);
}

#[cfg(feature = "embedded-broker")]
pub fn broker(data: &[u8]) {
    for sent in crate::sides::mqtt::answer_streams(data) {
        let mut rest = &sent[..];
        while !rest.is_empty() {
            rest = &rest[rumqttc5::check(rest.iter(), None).unwrap().frame_length()..];
        }
    }
}
