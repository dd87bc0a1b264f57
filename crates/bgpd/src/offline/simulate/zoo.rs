//! A network from the Internet Topology Zoo, and demands on it.
//!
//! The Zoo was traced from maps, so many of its files lack some coordinates or speeds, or use a label twice. Each gap
//! is filled in a stated way and reported.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use te::Bps;
use te::hop_by_hop::fluid::{Demand, Edge, Network};

use super::gml::{self, Entry};
use crate::offline::csv::{self, Cell};
use crate::text::printable;

const EARTH_RADIUS_KM: f64 = 6371.0;
/// 0.6 c, as in the paper.
const SIGNAL_KM_PER_SECOND: f64 = 0.6 * 299_792.458;
/// Two routers in one town are still some way apart.
const LEAST_DELAY: Duration = Duration::from_micros(10);
/// Where no link of a file has a speed.
const ANY_CAPACITY: f64 = 1e9;
/// The rate of SONET's OC-1.
const OPTICAL_CARRIER: f64 = 51.84e6;

/// Latitude and longitude, in degrees.
type Place = [f64; 2];

pub(crate) struct Zoo {
    pub(super) labels: Vec<String>,
    pub(super) network: Network,
    pub(super) warnings: Vec<String>,
}

impl Zoo {
    pub(super) fn read(path: &Path) -> Result<Self> {
        Self::parse(&crate::text::read(path)?).with_context(|| format!("cannot read {}", path.display()))
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let graph = gml::parse(text)?;
        let (mut ids, mut labels, mut places) = (BTreeMap::new(), Vec::new(), Vec::new());
        for node in graph.all("node") {
            let id = node.text("id").with_context(|| format!("line {}: the node has no id", node.line))?;
            ensure!(ids.insert(id.clone(), labels.len()).is_none(), "line {}: another node has this id", node.line);
            labels.push((node.text("label").unwrap_or(id.clone()), id));
            let (latitude, longitude) =
                (node.number("Latitude", -90.0..=90.0)?, node.number("Longitude", -360.0..=360.0)?);
            places.push(latitude.zip(longitude).map(Place::from));
        }
        let mut links = Vec::new();
        for edge in graph.all("edge") {
            let end = |key| {
                let node = edge.text(key).and_then(|id| ids.get(&id).copied());
                node.with_context(|| format!("line {}: the edge's {key} is not the id of a node", edge.line))
            };
            links.push(([end("source")?, end("target")?], speed(edge)?));
        }
        ensure!(links.iter().any(|([a, b], _)| a != b), "it has no edge between two nodes");

        let mut warnings = Vec::new();
        let mut speeds: Vec<f64> = links.iter().filter_map(|link| link.1).collect();
        speeds.sort_by(f64::total_cmp);
        let usual = Bps(speeds.get(speeds.len() / 2).copied().unwrap_or(ANY_CAPACITY));
        if speeds.len() < links.len() {
            warnings.push(format!(
                "{} of {} links have no speed, and get {usual}",
                links.len() - speeds.len(),
                links.len()
            ));
        }
        let unplaced = places.iter().filter(|place| place.is_none()).count();
        if unplaced > 0 {
            warnings.push(format!(
                "{unplaced} of {} nodes have no coordinates, and are put amid their neighbors",
                places.len()
            ));
        }
        let places = fill_in(places, &links.iter().map(|link| link.0).collect::<Vec<_>>());
        let edge = |(ends, speed): ([usize; 2], Option<f64>)| {
            let delay = Duration::from_secs_f64(kilometres(places[ends[0]], places[ends[1]]) / SIGNAL_KM_PER_SECOND);
            Edge { ends, capacity: speed.map_or(usual, Bps), delay: delay.max(LEAST_DELAY) }
        };
        let network = Network::new(labels.len(), links.into_iter().map(edge));
        let unique = |(label, id): &(String, String)| match labels.iter().filter(|other| other.0 == *label).count() {
            1 => label.clone(),
            _ => format!("{label}#{id}"),
        };
        Ok(Self { labels: labels.iter().map(unique).collect(), network, warnings })
    }

    pub(super) fn demands(&self, path: &Path) -> Result<Vec<Demand>> {
        let mut demands = Vec::new();
        csv::read(path, crate::mrt::open(path)?, ["source", "destination", "bps"], |[from, to, bps]| {
            let (source, destination) = (self.router(from)?, self.router(to)?);
            ensure!(source != destination, "the source is the destination");
            ensure!(self.network.joins(source, destination), to.fault("cannot be reached from the source"));
            let unbounded = ["inf", "+inf", "infinity", "∞"].contains(&bps.text()?.to_lowercase().as_str());
            demands.push(Demand {
                source,
                destination,
                rate: Bps(if unbounded { f64::INFINITY } else { bps.amount()? }),
            });
            Ok(())
        })?;
        Ok(demands)
    }

    fn router(&self, cell: Cell) -> Result<usize> {
        let name = cell.text()?;
        let loosely = |label: &String| label.to_lowercase() == name.to_lowercase();
        let found = self.labels.iter().position(|label| label == name).or(self.labels.iter().position(loosely));
        let likeness = |label: &&String| (strsim::jaro_winkler(label, name) * 1e6) as u32;
        match (found, self.labels.iter().max_by_key(likeness)) {
            (Some(router), _) => Ok(router),
            (None, nearest) => {
                let nearest = printable(nearest.map_or("", String::as_str));
                bail!(cell.fault(format!("is not the label of one node; did you mean \"{nearest}\"?")))
            }
        }
    }

    /// Unbounded demands between random routers. As in the paper, those with one link are left out, if others remain.
    pub(super) fn random_demands(&self, count: usize, rng: &mut fastrand::Rng) -> Vec<Demand> {
        let (network, edges) = (&self.network, self.network.edges());
        let has_choices = edges.iter().any(|edge| edge.ends.iter().all(|&end| network.degree(end) > 1));
        let routers: Vec<usize> =
            (0..self.labels.len()).filter(|&at| network.degree(at) > usize::from(has_choices)).collect();
        let mut any = || routers[rng.u32(..routers.len() as u32) as usize];
        let drawn = std::iter::repeat_with(|| Demand { source: any(), destination: any(), rate: Bps(f64::INFINITY) });
        drawn.filter(|demand| network.joins(demand.source, demand.destination)).take(count).collect()
    }
}

/// `LinkSpeedRaw`, or else the SONET or SDH level in the link's label.
fn speed(edge: &Entry) -> Result<Option<f64>> {
    let level = |text: String| {
        let mut kinds = [("OC", OPTICAL_CARRIER), ("STM", 3.0 * OPTICAL_CARRIER)].into_iter();
        kinds.find_map(|(name, unit)| {
            let digits = text.split_once(name)?.1.trim_start_matches(['-', ' ']).split(|c: char| !c.is_ascii_digit());
            Some(unit * f64::from(digits.into_iter().next()?.parse::<std::num::NonZeroU16>().ok()?.get()))
        })
    };
    let stated = edge.number("LinkSpeedRaw", 0.0..=1e15)?.filter(|speed| *speed >= 1.0);
    Ok(stated.or_else(|| ["LinkLabel", "LinkType"].into_iter().find_map(|key| level(edge.text(key)?))))
}

/// Gives each node without a place the mean of its neighbors', working outward from those that have one.
fn fill_in(mut places: Vec<Option<Place>>, links: &[[usize; 2]]) -> Vec<Place> {
    loop {
        let mut around: BTreeMap<usize, Vec<Place>> = BTreeMap::new();
        for (node, neighbor) in links.iter().flat_map(|&[a, b]| [(a, b), (b, a)]) {
            if let (None, Some(place)) = (places[node], places[neighbor]) {
                around.entry(node).or_default().push(place);
            }
        }
        if around.is_empty() {
            return places.into_iter().map(Option::unwrap_or_default).collect();
        }
        for (node, known) in around {
            places[node] =
                Some([0, 1].map(|axis| known.iter().map(|place| place[axis]).sum::<f64>() / known.len() as f64));
        }
    }
}

/// Along the great circle, by the haversine formula.
fn kilometres(from: Place, to: Place) -> f64 {
    let haversine = |axis: usize| ((to[axis] - from[axis]).to_radians() / 2.0).sin().powi(2);
    let chord = haversine(0) + from[0].to_radians().cos() * to[0].to_radians().cos() * haversine(1);
    2.0 * EARTH_RADIUS_KM * chord.clamp(0.0, 1.0).sqrt().asin()
}
