//! A report: one HTML page with its style and its SVG plots inside, and no script.

use std::fmt::Write;

use anyhow::Result;
use plotters::prelude::*;

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:960px;\
margin:2em auto;padding:0 1em}h2{font-size:1.15em;margin:2em 0 .3em}p{margin:.3em 0}svg{width:100%;height:auto}\
table{border-collapse:collapse;margin:.8em 0}th,td{padding:.2em .8em;text-align:left;border-bottom:1px solid #dde2e8}\
.n{text-align:right;font-variant-numeric:tabular-nums;white-space:nowrap}\
.key{margin-right:1.2em;white-space:nowrap}.key b{font-size:1.2em}";
const SIZE: (u32, u32) = (960, 280);
/// Okabe and Ito's colours, which people with colour blindness can tell apart.
const COLOURS: [(u8, u8, u8); 7] =
    [(0, 114, 178), (213, 94, 0), (0, 158, 115), (204, 121, 167), (230, 159, 0), (86, 180, 233), (0, 0, 0)];

pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) points: Vec<(f64, f64)>,
}

pub(crate) struct Axis<'a> {
    pub(crate) title: &'a str,
    pub(crate) range: std::ops::Range<f64>,
    pub(crate) label: &'a dyn Fn(&f64) -> String,
}

pub(crate) struct Page(String);

fn escape(text: &str) -> String {
    let text = crate::text::printable(text);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn colour(index: usize) -> RGBColor {
    let (red, green, blue) = COLOURS.get(index).copied().unwrap_or_else(|| Palette99::pick(index).rgb());
    RGBColor(red, green, blue)
}

/// Keeps the lowest and the highest point of each pixel's worth, so that a long series stays small and keeps its peaks.
fn thinned(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let by_height = |a: &&(f64, f64), b: &&(f64, f64)| a.1.total_cmp(&b.1);
    let extremes = |chunk: &[(f64, f64)]| {
        let mut ends = [chunk.iter().min_by(by_height), chunk.iter().max_by(by_height)].map(|end| end.copied());
        ends.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        ends.into_iter().flatten()
    };
    let mut kept: Vec<_> = points.chunks(points.len().div_ceil(SIZE.0 as usize).max(1)).flat_map(extremes).collect();
    kept.dedup();
    kept
}

impl Page {
    pub(crate) fn new(title: &str) -> Self {
        let title = escape(title);
        Self(format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\
             <title>{title}</title><style>{STYLE}</style></head><body>\n<h1>{title}</h1>\n"
        ))
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.0 += &format!("<h2>{}</h2>\n", escape(text));
    }

    pub(crate) fn paragraph(&mut self, text: &str) {
        self.0 += &format!("<p>{}</p>\n", escape(text));
    }

    /// As in a terminal's table, a heading that starts with `>` marks a column of numbers.
    pub(crate) fn table<const N: usize>(&mut self, headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
        let row = |tag: &str, cells: [String; N]| {
            let cell = |(text, heading): (&String, &str)| {
                let class = if heading.starts_with('>') { " class=\"n\"" } else { "" };
                format!("<{tag}{class}>{}</{tag}>", escape(text))
            };
            format!("<tr>{}</tr>\n", cells.iter().zip(headings).map(cell).collect::<String>())
        };
        let head = row("th", headings.map(|heading| heading.trim_start_matches('>').to_owned()));
        let body: String = rows.into_iter().map(|cells| row("td", cells)).collect();
        self.0 += &format!("<table>\n{head}{body}</table>\n");
    }

    /// Lines, the first on top, under their key.
    pub(crate) fn plot(&mut self, x: &Axis, y: &Axis, series: &[Series]) -> Result<()> {
        self.0 += "<p>";
        for (index, Series { name, .. }) in series.iter().enumerate() {
            let RGBColor(r, g, b) = colour(index);
            write!(self.0, "<span class=\"key\"><b style=\"color:rgb({r},{g},{b})\">■</b> {}</span> ", escape(name))?;
        }
        self.0 += "</p>\n";
        let area = SVGBackend::with_string(&mut self.0, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .margin_right(45)
            .x_label_area_size(42)
            .y_label_area_size(72)
            .build_cartesian_2d(x.range.clone(), y.range.clone())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 232, 237))
            .label_style(("sans-serif", 15))
            .x_labels(9)
            .y_labels(7)
            .x_desc(x.title)
            .y_desc(y.title)
            .x_label_formatter(x.label)
            .y_label_formatter(y.label)
            .draw()?;
        for (index, Series { points, .. }) in series.iter().enumerate().rev() {
            let dot = if points.len() <= 50 { 3 } else { 0 };
            chart.draw_series(LineSeries::new(thinned(points), colour(index).filled()).point_size(dot))?;
        }
        Ok(area.present()?)
    }

    pub(crate) fn finish(self) -> String {
        self.0 + "</body></html>\n"
    }
}
