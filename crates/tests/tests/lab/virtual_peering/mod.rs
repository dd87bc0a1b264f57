//! Virtual peering: the labs of `labs/virtual-peering`, each kind of tunnel, and what is refused.

mod borders;
mod crashes;
mod encapsulations;
mod figure_one;
mod offline;
mod refusals;
mod wire;

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use socket2::Type;
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Node, Topology};

use crate::data::repository;

const DATAGRAM: usize = 1000;
/// Nobody listens on it but the tests.
const PORT: u16 = 5001;

fn lab(name: &str) -> Result<Lab> {
    Lab::up(Topology::load(repository(&format!("labs/virtual-peering/{name}.clab.yml")))?)
}

/// Replaces a piece of a node's configuration, or with `from` empty appends to it, and reloads.
fn edit(node: &Node, from: &str, to: &str) -> Result<()> {
    let config = fs::read_to_string(node.path(Weir::CONFIG)?)?;
    ensure!(config.contains(from), "{} has no {from:?}", node.name());
    Weir.reload(node, &if from.is_empty() { config + to } else { config.replace(from, to) })
}

fn request(source: u32, link: &str) -> String {
    format!("\n[[te.virtual-peering.request]]\nsource = {source}\nlink = \"{link}\"\n")
}

/// The rows of `weir show peerings` that have these values.
fn rows(node: &Node, wanted: &Value) -> Result<Vec<Value>> {
    let all = Weir.show(node, "peerings")?;
    let fits = |row: &&Value| wanted.as_object().into_iter().flatten().all(|(key, value)| row[key] == *value);
    Ok(all["peerings"].as_array().context("no list of peerings")?.iter().filter(fits).cloned().collect())
}

/// Waits until there are exactly so many such rows.
fn expect(lab: &Lab, node: &str, count: usize, wanted: Value) -> Result<Vec<Value>> {
    lab.wait(&format!("{count} of {wanted} at {node}"), || {
        let found = rows(&lab[node], &wanted)?;
        ensure!(found.len() == count, "{}", lab[node].run("weir show peerings")?);
        Ok(found)
    })
}

/// Waits until the requester knows that both its prefixes are carried to a link.
fn carried(lab: &Lab, link: &str) -> Result<Vec<Value>> {
    expect(lab, "requester", 2, json!({"role": "requester", "state": "carrying", "link": link}))
}

/// The bytes that the requester has received on its two links.
fn counters(lab: &Lab) -> Result<[f64; 2]> {
    let interfaces: Vec<Value> = lab["requester"].json("ip -json -statistics link")?;
    let received = |name| interfaces.iter().find(|each| each["ifname"] == name)?["stats64"]["rx"]["bytes"].as_f64();
    received("eth1").zip(received("eth2")).map(Into::into).context("the requester lacks a link")
}

fn anywhere(like: IpAddr) -> SocketAddr {
    if like.is_ipv4() { ([0; 4], 0).into() } else { ([0_u16; 8], 0).into() }
}

fn udp(node: &Node, address: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::from(node.socket(Type::DGRAM, address)?);
    socket.set_read_timeout(Some(Duration::from_millis(500)))?;
    Ok(socket)
}

/// Sends datagrams from each host in turn, every one of which must reach the server. Returns the bytes on each link.
fn deliver(lab: &Lab, hosts: &[&str], server: &str, rounds: usize) -> Result<[f64; 2]> {
    let server = SocketAddr::new(server.parse()?, PORT);
    let (sink, before) = (udp(&lab["server"], server)?, counters(lab)?);
    let senders = hosts.iter().map(|&host| udp(&lab[host], anywhere(server.ip()))).collect::<Result<Vec<_>>>()?;
    for sender in senders.iter().cycle().take(rounds * hosts.len()) {
        sender.send_to(&[0; DATAGRAM], server)?;
        sink.recv(&mut [0; DATAGRAM]).context("a datagram was lost")?;
    }
    let after = counters(lab)?;
    Ok([after[0] - before[0], after[1] - before[1]])
}

/// Waits until the hosts' traffic arrives, all of it by one of the requester's links, which are numbered from 1.
fn arrives(lab: &Lab, hosts: &[&str], server: &str, link: usize) -> Result<()> {
    lab.wait(&format!("traffic from {hosts:?} to {server} on link {link}"), || {
        let bytes = deliver(lab, hosts, server, 100)?;
        ensure!(bytes[link - 1] > 0.95 * (bytes[0] + bytes[1]), "the links received {bytes:?} bytes");
        Ok(())
    })
}

/// Sends a file's worth over TCP, in segments as large as the host's own link takes, by the requester's second link.
fn transfer(lab: &Lab, host: &str, server: &str) -> Result<()> {
    // On a starved machine probes come late, and the tunnel is rightly left for a while.
    let server = SocketAddr::new(server.parse()?, PORT);
    lab.wait(&format!("a transfer to {server} through the tunnel"), || transfer_once(lab, host, server))
}

fn transfer_once(lab: &Lab, host: &str, server: SocketAddr) -> Result<()> {
    lab[host].run("sh -c 'ip -4 route flush cache; ip -6 route flush cache'")?;
    let (listener, before) = (lab["server"].socket(Type::STREAM, server)?, counters(lab)?);
    listener.listen(1)?;
    let client = lab[host].socket(Type::STREAM, anywhere(server.ip()))?;
    client.connect_timeout(&server.into(), Duration::from_secs(30))?;
    let (mut client, mut served) = (TcpStream::from(client), TcpStream::from(listener.accept()?.0));
    served.set_read_timeout(Some(Duration::from_secs(30)))?;
    let (sent, mut received) = ((0..500_000).map(|at| (at % 251) as u8).collect::<Vec<_>>(), Vec::new());
    let copy = sent.clone();
    thread::spawn(move || client.write_all(&copy).and_then(|()| client.shutdown(Shutdown::Write)));
    served.read_to_end(&mut received).with_context(|| format!("the transfer to {server} stalled"))?;
    ensure!(received == sent, "{} of {} bytes came", received.len(), sent.len());
    let tunnelled = counters(lab)?[1] - before[1];
    ensure!(tunnelled > sent.len() as f64, "only {tunnelled} bytes came by the second link");
    Ok(())
}

/// Whether the kernel of a node sends an address into one of Weir's tunnels.
fn is_tunnelled(node: &Node, address: &str) -> Result<bool> {
    Ok(node.run(&format!("ip route get {address}"))?.contains("dev w179-"))
}
