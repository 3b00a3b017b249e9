use tokio::net::UdpSocket;

use super::super::Side;
use super::*;
use crate::sides::Side as _;

async fn next(client: &UdpSocket) -> Vec<u8> {
    let mut bytes = [0; 1500];
    let received = tokio::time::timeout(Duration::from_secs(30), client.recv(&mut bytes)).await;
    bytes[10..received.unwrap().unwrap()].to_vec()
}

#[tokio::test]
async fn writes_and_changes_wake_the_server_and_a_failed_move_keeps_it() {
    let mut site = fixture::site(&["a"]);
    let mut settings = Settings { listen: address("127.0.0.1:0"), ..Settings::new("s") };
    let mut side = Side::start(&settings, site.plant.clone()).await.unwrap();
    let server = address(&site.plant.board.statuses()[0].address);
    let client = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let send = async |apdu| client.send_to(&addressed(1, &hex(apdu)), server).await.unwrap();

    send("00 05 01 05 09 01 1C 01400066 29 00 39 00").await;
    assert_eq!(next(&client).await, hex("20 01 05"));
    assert!(next(&client).await.ends_with(&hex("82 04 40 2F 4F")));

    settings.listen = address(&client.local_addr().unwrap().to_string());
    assert!(side.reload(&settings).await.is_err());
    send("00 05 02 0F 0C 01400066 19 55 3E 91 01 3F").await;
    fixture::confirm(site.commands.recv().await.unwrap());
    assert_eq!(next(&client).await, hex("20 02 0F"));
    assert!(next(&client).await.ends_with(&hex("91 01 2F 09 6F 2E 82 04 00 2F 4F")));

    side.stop().await;
    assert!(site.plant.board.statuses().iter().all(|status| !status.up));
    UdpSocket::bind(server).await.expect("the port is free");
}

#[tokio::test]
async fn a_server_that_cannot_move_keeps_its_allow_list() {
    let site = fixture::site(&["a"]);
    let mut settings = Settings { listen: address("127.0.0.1:0"), ..Settings::new("s") };
    let listed = Some(crate::net::Networks::loopback());
    settings.rights.allow_from = listed.clone();
    let mut side = Side::start(&settings, site.plant.clone()).await.unwrap();
    let taken = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let listen = address(&taken.local_addr().unwrap().to_string());
    side.reload(&Settings { listen, ..Settings::new("s") }).await.unwrap_err();
    assert_eq!(side.server.lock().stack.settings.rights.allow_from, listed);
}
