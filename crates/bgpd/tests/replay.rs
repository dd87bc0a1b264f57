//! `weir te replay`, as its users run it.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::process::{Command, Output};

use bgp_wire::mrt::{Peer, RibEntry, TableWriter};
use bgp_wire::{Asn, Attributes, NextHop};
use serde_json::{Value, json};
use tempfile::TempDir;

const START: u64 = 1_700_000_400;
const LINKS: &str = r#"
asn = 64512
router-id = "192.0.2.1"
link = [
  { name = "a", next-hops = ["198.51.100.1"], capacity = "1Gbps" },
  { name = "b", next-hops = ["198.51.100.2"], capacity = "1Gbps" },
  { name = "c", next-hops = ["198.51.100.3"], capacity = "1Gbps" },
]
"#;

/// The files of a replay. At first BGP puts six prefixes of 100 Mbit/s on link a, for three intervals.
struct Files(TempDir);

fn prefix(k: u64) -> String {
    format!("10.0.{k}.0/24")
}

/// One row for each interval and prefix, as `row` writes its time, prefix and bytes.
fn traffic(header: &str, row: impl Fn(u64, String, u64) -> String) -> String {
    let rows = (0..18).map(|n| row(START + n / 6 * 600, prefix(n % 6), 7_500_000_000));
    rows.fold(header.to_owned(), |text, row| text + &row)
}

fn clean_traffic() -> String {
    traffic("time,prefix,bytes\n", |time, prefix, bytes| format!("{time},{prefix},{bytes}\n"))
}

impl Files {
    fn new(egress: &str) -> Self {
        let files = Self(TempDir::new().unwrap());
        let mut routes = "prefix,link\n".to_owned();
        (0..18).for_each(|n| writeln!(routes, "{},{}", prefix(n / 3), ["a", "b", "c"][n as usize % 3]).unwrap());
        files
            .put("weir.toml", format!("{LINKS}[te.egress]\n{egress}"))
            .put("routes", routes)
            .put("traffic", clean_traffic());
        files
    }

    fn put(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    fn run(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
        command.args("te replay --config weir.toml --routes routes --traffic traffic".split(' '));
        command.args(arguments).current_dir(&self.0).output().unwrap()
    }

    fn json(&self) -> Value {
        let output = self.run(&["--json"]);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    fn error(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        String::from_utf8(output.stderr).unwrap()
    }
}

fn column(replay: &Value, key: &str) -> Value {
    replay["intervals"].as_array().unwrap().iter().map(|interval| interval[key].clone()).collect()
}

#[test]
fn each_interval_lists_the_steering_decided_before_it() {
    let replay = Files::new("max-updates = 2").json();
    assert_eq!(column(&replay, "time"), json!([START, START + 600, START + 1200]));
    assert_eq!((column(&replay, "imbalance"), column(&replay, "updates")), (json!([3.0, 2.0, 1.0]), json!([0, 2, 2])));
    assert_eq!((&replay["intervals"][0]["primary"], column(&replay, "backup")), (&json!({}), json!([{}, {}, {}])));
    let mut links: Vec<_> =
        replay["intervals"][2]["primary"].as_object().unwrap().values().map(Value::as_str).collect();
    links.sort();
    assert_eq!(links, ["b", "b", "c", "c"].map(Some));
    let summary = &replay["summary"];
    assert_eq!((&summary["mean_imbalance"], &summary["bgp"]["mean_imbalance"]), (&json!(2.0), &json!(3.0)));
}

#[test]
fn the_failure_states_follow_from_the_listed_primaries_and_backups() {
    let replay = Files::new("strategy = \"primary-backup\"").json();
    let planned = &replay["intervals"][1];
    for failed in ["a", "b", "c"] {
        let mut loads = BTreeMap::<&str, u32>::new();
        for prefix in (0..6).map(prefix) {
            let primary = planned["primary"][&prefix].as_str().unwrap_or("a");
            let backup = planned["backup"][&prefix].as_str().unwrap_or(if primary == "a" { "b" } else { "a" });
            *loads.entry(if primary == failed { backup } else { primary }).or_default() += 100;
        }
        assert_eq!((loads.into_values().max(), &planned["failure_utilisation"][failed]), (Some(300), &json!(0.3)));
    }
    assert_eq!(column(&replay, "worst_failure_utilisation"), json!([0.6, 0.3, 0.3]));
    assert_eq!(column(&replay, "trigger"), json!([null, "utilisation", null]));
}

#[test]
fn traffic_as_people_save_it_gives_the_same_result() {
    let files = Files::new("");
    let expected = files.json();
    let iso = |time: u64| format!("2023-11-14T23:{}:00+01:00", 20 + (time - START) / 60);
    let utf16 = |text: String| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    // Five-minute rows for addresses within the prefixes.
    let half = |later| {
        let row =
            |time, prefix: String, bytes| format!("{},{},{}\n", time + later, prefix.replace("0/24", "9"), bytes / 2);
        traffic("time,prefix,bytes\n", row)
    };
    let spellings = [
        utf16(clean_traffic().replace(',', "\t").replace('\n', "\r\n")),
        [b"Tr\xe1fico, 2023\n\n", clean_traffic().replace('\n', "\n,,\n").as_bytes()].concat(),
        traffic("sep=;\nBytes; TIME ;note;Prefix\n", |time, prefix, _| format!("7,5E+09;{};x;{prefix}\n", iso(time)))
            .into(),
        traffic("", |time, prefix, _| format!("{time}000, \"{prefix}\",\"7,500,000,000\"\n")).into(),
        (half(300) + &half(0)).into(),
    ];
    for (number, content) in spellings.into_iter().enumerate() {
        assert_eq!(files.put("traffic", content).json(), expected, "spelling {number}");
    }
}

#[test]
fn bad_input_is_named_with_its_place_and_cause() {
    let cases = [
        ("traffic", "", "cannot read traffic: it is empty"),
        ("traffic", "time,prefix,bytes\n", "it has no rows"),
        ("traffic", "time,prefix,octets\n1,10.0.0.0/24,5", "line 1: the header has no column \"bytes\""),
        ("traffic", "time,prefix,bytes\n\n\n1,10.0.0.0/24,NaN", "line 4: bytes \"NaN\" is not a number"),
        ("traffic", "time,prefix,bytes\n1,10.0.0.0/24,1,234", "line 2: it has more than 3 fields"),
        ("traffic", "time;prefix;bytes\n1;10.0.0.0/24;1.234", "a decimal mark or a thousands separator"),
        ("traffic", "time,prefix,bytes\n01/02/2024,10.0.0.0/24,5", "the day or the month first"),
        ("traffic", "time,prefix,bytes\n# a note\n#N/A,10.0.0.0/24,5", "line 3: time \"#N/A\" is neither"),
        ("traffic", "time,prefix,bytes\n1,10.0.0.0/33,5", "prefix \"10.0.0.0/33\" is not a prefix"),
        ("traffic", "time,prefix,bytes\n1,11.0.0.0/8,5", "no traffic in traffic has a route over a link"),
        (
            "routes",
            "prefix,link\n10.0.0.0/24,d",
            "line 2: link \"d\" is not in the configuration, whose links are a, b, c",
        ),
        ("weir.toml", "asn = 1\nrouter-id = \"192.0.2.1\"", "has no [[link]]"),
    ];
    for (file, content, expected) in cases {
        let error = Files::new("").put(file, content).error(&[]);
        assert!(error.contains(expected), "{error}");
    }
    assert!(Files::new("trigger = 50").error(&[]).contains("trigger is 50, and must be from 0 to 1"));
    assert!(Files::new("").error(&["--report", "./traffic"]).contains("would replace the input"));
}

#[test]
fn what_is_left_out_or_assumed_is_said() {
    let files = Files::new("interval = \"1m\"");
    let output = files.put("traffic", clean_traffic() + &format!("{START},11.0.0.0/8,15000000000\n")).run(&[]);
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(warnings.contains("10.00% of the bytes") && warnings.contains("times are 10m apart"), "{warnings}");
    assert_eq!(files.json()["summary"]["unrouted_bytes"], 15_000_000_000u64);
}

/// The table of [`Files::new`], in which the paths over a and b tie and that over c is longer.
fn table_dump() -> Vec<u8> {
    let peer = |n: u8| {
        let address = Ipv4Addr::new(198, 51, 100, n);
        Peer { address: address.into(), asn: Asn(64500 + u32::from(n)), router_id: address }
    };
    let entry = |n: u8| {
        let mut attributes = Attributes::default();
        attributes.prepend(&vec![peer(n).asn; if n == 3 { 2 } else { 1 }]).unwrap();
        RibEntry::new(peer(n), 0, Some(NextHop::new(IpAddr::from([198, 51, 100, n]))), attributes)
    };
    let mut writer = TableWriter::new(Vec::new(), 0, Ipv4Addr::LOCALHOST, &[1, 2, 3].map(peer)).unwrap();
    (0..6).for_each(|k| writer.write(prefix(k).parse().unwrap(), &[3, 2, 1].map(entry)).unwrap());
    std::mem::take(writer.get_mut())
}

#[test]
fn an_mrt_dump_is_ranked_as_bgp_would_and_med_chooses_only_among_ties() {
    let (files, dump) = (Files::new(""), table_dump());
    assert_eq!(files.json(), files.put("routes", &dump).json());
    let by_med = Files::new("steer-by = \"med\"").put("routes", &dump).json();
    assert_eq!(by_med["intervals"][2]["load_bps"], json!({"a": 3e8, "b": 3e8, "c": 0.0}));
    let error = files.put("routes", &dump[..dump.len() - 5]).error(&[]);
    assert!(error.contains("cannot read routes") && error.contains("byte"), "{error}");
}

#[test]
fn the_table_is_aligned_and_the_report_stands_alone() {
    let files = Files::new("");
    let text = String::from_utf8(files.run(&["--report", "report.html", "--seed", "7"]).stdout).unwrap();
    let rows: Vec<&str> = text.lines().take(4).collect();
    assert!(
        rows[2].starts_with("2023-11-14T22:30:00Z      1.000") && rows.iter().all(|row| row.len() == rows[0].len()),
        "{text}"
    );
    let page = std::fs::read_to_string(files.0.path().join("report.html")).unwrap();
    assert_eq!((page.matches("<svg").count(), page.matches("</svg>").count()), (6, 6));
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|outside| !page.contains(outside)));
    assert!(page.contains("to even out the links"));
}
