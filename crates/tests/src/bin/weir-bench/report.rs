//! The results as a table and as a chart.

use std::fmt::Write;

use crate::stage::Figures;

/// One phase, with each daemon's medians or the reason that it has none. The first daemon is the one compared.
pub(crate) struct Row {
    pub(crate) phase: &'static str,
    pub(crate) results: Vec<(&'static str, Result<Figures, String>)>,
}

pub(crate) fn medians(runs: &[Figures]) -> Figures {
    std::array::from_fn(|column| {
        let mut values: Vec<_> = runs.iter().map(|run| run[column]).collect();
        values.sort_by(f64::total_cmp);
        f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
    })
}

impl Row {
    pub(crate) fn print(&self) {
        println!("\n{:<24}{:>10}{:>10}{:>14}", self.phase, "Time", "CPU", "Peak memory");
        for (name, result) in &self.results {
            match result {
                Ok([time, cpu, memory]) => println!("  {name:<22}{time:>8.2} s{cpu:>8.2} s{memory:>11.0} MB"),
                Err(cause) => println!("  {name:<22}{cause}"),
            }
        }
        let others =
            |column: usize| self.results[1..].iter().filter_map(move |(_, result)| Some(result.as_ref().ok()?[column]));
        if let ((first, Ok(base)), Some(_)) = (&self.results[0], others(0).next()) {
            let [time, cpu, memory] =
                std::array::from_fn(|column| others(column).fold(f64::INFINITY, f64::min) / base[column]);
            println!("  {:<22}{time:>8.2} x{cpu:>8.2} x{memory:>12.2} x", format!("best other / {first}"));
        }
    }
}

/// Bars of time and of memory, each phase on its own scale.
pub(crate) fn chart(rows: &[Row]) -> String {
    const LINE: usize = 15;
    const BAR: f64 = 230.0;
    let (mut body, mut y) = (String::new(), 0);
    for row in rows {
        y += 2 * LINE;
        let _ = writeln!(body, r#"<text x="8" y="{y}" font-weight="bold">{}</text>"#, row.phase);
        let measured = || row.results.iter().filter_map(|(name, result)| Some((name, result.as_ref().ok()?)));
        for (name, figures) in measured() {
            y += LINE;
            let fill = if *name == row.results[0].0 { "#1565c0" } else { "#b0b7bf" };
            let _ = write!(body, r#"<text x="20" y="{y}">{name}</text>"#);
            for (column, x, label) in
                [(0, 100.0, format!("{:.1} s", figures[0])), (2, 400.0, format!("{:.0} MB", figures[2]))]
            {
                let width = BAR * figures[column] / measured().map(|(_, other)| other[column]).fold(0.0, f64::max);
                let _ = write!(body, r#"<rect x="{x}" y="{}" width="{width:.1}" height="11" fill="{fill}"/>"#, y - 10);
                let _ = write!(body, r#"<text x="{:.0}" y="{y}">{label}</text>"#, x + width + 4.0);
            }
            body.push('\n');
        }
    }
    let frame = format!(r#"width="700" height="{}" font-family="sans-serif" font-size="11""#, y + LINE);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {frame}>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}
