//! Virtual peerings as text.

use std::io::{self, Write};

use te::Mode;

use crate::api::virtual_peering::{HeadEnd, Peering, Peerings};
use crate::table::{Table, joined, or_blank};

/// A role or a state, by its name in JSON.
fn word(value: impl serde::Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().replace('_', "-")
}

pub(super) fn peerings(out: &mut dyn Write, all: Peerings) -> io::Result<()> {
    if all.paused {
        writeln!(out, "Paused: no peering starts or changes until `weir te resume`.\n")?;
    }
    if all.peerings.is_empty() {
        writeln!(out, "There are no virtual peerings.")?;
    } else {
        table(out, &all.peerings)?;
    }
    let Some((native, planned)) = all.native_imbalance.zip(all.planned_imbalance) else { return Ok(()) };
    let verb = if all.mode == Mode::Apply { "takes" } else { "would take" };
    writeln!(out, "\nThe plan {verb} the inbound imbalance from {native:.3} to {planned:.3}.")
}

/// Their part of `weir explain`.
pub(super) fn explain(out: &mut dyn Write, rows: &[Peering]) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(out, "\nVirtual peerings and tunnels")?;
    table(out, rows)
}

fn table(out: &mut dyn Write, rows: &[Peering]) -> io::Result<()> {
    let head_end = |each: &HeadEnd| {
        let time = each.round_trip_seconds.map(|seconds| format!("{:.1}ms", seconds * 1e3));
        joined([Some(each.address.to_string()), each.kind.clone(), time].into_iter().flatten(), " ")
    };
    let mut table = Table::new(out, &["Role", ">AS", "Peer", "Prefix", "Tail-end", "Link", "Head-ends", "State"]);
    for row in rows {
        let notes = [(row.manual, " (manual)"), (row.measuring, " (measuring)")];
        let notes = joined(notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note), "");
        table.row([
            word(row.role),
            or_blank(row.asn),
            or_blank(row.peer),
            or_blank(row.prefix),
            or_blank(row.tail_end),
            or_blank(row.link.as_ref()),
            joined(row.head_ends.iter().map(head_end), ", "),
            word(row.state) + &notes + &or_blank(row.reason.as_ref().map(|reason| format!(": {reason}"))),
        ])?;
    }
    table.finish()
}
