//! The run as an SVG: throughput above, and the splits below.

use crate::{BOTTLENECKS_MBPS, EVENTS, Second};

const LEFT: u32 = 50;
const PER_SECOND: u32 = 5;
const HEIGHT: u32 = 120;
/// Where each panel starts.
const TOPS: [u32; 2] = [44, 200];

fn x(second: u32) -> u32 {
    LEFT + second * PER_SECOND
}

fn text(x: u32, y: u32, style: &str, words: impl std::fmt::Display) -> String {
    format!("<text x='{x}' y='{y}' {style}>{words}</text>\n")
}

fn panel(top: u32, full: f64, lines: &[(&str, &str, Vec<f64>)]) -> String {
    let (y, mut svg) = (
        |value: f64| top + HEIGHT - (value / full * f64::from(HEIGHT)).min(f64::from(HEIGHT + 9)) as u32,
        String::new(),
    );
    for level in (0..=4).map(|quarter| full * f64::from(quarter) / 4.0) {
        svg += &format!("<path d='M{LEFT} {}H{}' stroke='#ddd'/>\n", y(level), x(EVENTS[3]));
        svg += &text(LEFT - 6, y(level) + 4, "text-anchor='end'", level);
    }
    for ((name, colour, values), place) in lines.iter().zip([LEFT, x(EVENTS[1])]) {
        let points: Vec<String> =
            (1..).zip(values).map(|(second, value)| format!("{},{}", x(second), y(*value))).collect();
        svg += &format!("<polyline points='{}' fill='none' stroke='{colour}' stroke-width='2'/>\n", points.join(" "));
        svg += &text(place + 4, top - 10, &format!("fill='{colour}'"), name);
    }
    svg
}

pub(crate) fn draw(seconds: &[Second]) -> String {
    let (width, bottom) = (x(EVENTS[3]) + 20, TOPS[1] + HEIGHT);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n",
        bottom + 26
    );
    for (second, event) in EVENTS.into_iter().zip(["Unbounded demand", "Atlanta–Indianapolis fails", "30 Mbit/s again"])
    {
        svg += &format!("<path d='M{} 4V{bottom}' stroke='#bbb' stroke-dasharray='3'/>\n", x(second));
        svg += &text(x(second) + 4, 14, "", event);
    }
    for second in (0..EVENTS[3]).step_by(20) {
        svg += &text(x(second), bottom + 18, "text-anchor='middle'", format!("{second} s"));
    }
    let direct = |router: usize| seconds.iter().map(|second| second.direct[router]).collect();
    svg += &panel(
        TOPS[0],
        BOTTLENECKS_MBPS,
        &[("TCP payload, Mbit/s", "#000", seconds.iter().map(|it| it.mbps).collect())],
    );
    let shares = [
        ("Kansas City: % sent straight to Indianapolis", "#0072b2", direct(0)),
        ("Atlanta: the same", "#d55e00", direct(1)),
    ];
    svg + &panel(TOPS[1], 100.0, &shares) + "</svg>\n"
}
