//! RPKI caches, BMP and MRT archives as text.

use std::io::{self, Write};

use crate::api::services::{Cache, Monitoring};
use crate::table::{Table, age, joined, or_blank};

pub(super) fn caches(out: &mut dyn Write, caches: Vec<Cache>) -> io::Result<()> {
    let mut table =
        Table::new(out, &["Cache", "State", ">Version", ">Serial", ">ROAs", ">ASPAs", ">Age", "Last error"]);
    for cache in caches {
        table.row([
            cache.server,
            if cache.connected { "connected" } else { "down" }.to_owned(),
            or_blank(cache.version),
            or_blank(cache.serial),
            cache.roas.to_string(),
            cache.aspas.to_string(),
            or_blank(cache.age_seconds.map(age)),
            or_blank(cache.last_error.filter(|_| !cache.connected)),
        ])?;
    }
    table.finish()
}

pub(super) fn monitoring(out: &mut dyn Write, monitoring: Monitoring) -> io::Result<()> {
    let mut table = Table::new(out, &["Kind", "Where", "State"]);
    for station in monitoring.stations {
        let state = match (station.connected, station.up_to_date) {
            (true, true) => "up to date".to_owned(),
            (true, false) => "catching up".to_owned(),
            (false, _) => station.last_error.unwrap_or("connecting".to_owned()),
        };
        table.row(["BMP out".to_owned(), station.station, state])?;
    }
    for router in monitoring.routers {
        let state =
            format!("{} paths from {} peers, {} malformed updates", router.paths, router.peers, router.malformed);
        table.row(["BMP in".to_owned(), format!("{} {}", router.address, router.name), state])?;
    }
    if let Some(mrt) = monitoring.mrt {
        let files =
            mrt.updates.iter().chain(&mrt.table).filter_map(|path| Some(path.file_name()?.display().to_string()));
        let lost = (mrt.lost_bytes > 0).then(|| format!("{} bytes lost", mrt.lost_bytes));
        table.row([
            "MRT".to_owned(),
            mrt.directory.display().to_string(),
            joined(files.chain(lost).chain(mrt.last_error), ", "),
        ])?;
    }
    table.finish()
}
