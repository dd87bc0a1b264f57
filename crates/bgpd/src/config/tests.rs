use super::*;

const HEAD: &str = "asn = 64512\nrouter-id = '192.0.2.1'\n";
const NEIGHBOR: &str = "[[neighbor]]\naddress = '192.0.2.2'\nasn = 64500\n";

fn parse(rest: &str) -> Result<Config> {
    Config::parse(Path::new("weir.toml"), &format!("{HEAD}{rest}"))
}

#[test]
fn defaults_written_out_or_moved_to_a_group_change_nothing() {
    let spelt = "listen = ['[::]:179', '0.0.0.0:179']\n[group.g]\nhold-time = '1m 30s'\nport = 1\nfamilies = 'ipv4'\n";
    let neighbor = "group = 'g'\nport = 179\nimport = 'reject'\nmultihop = 1\nadd-path = { send = false }\n";
    assert_eq!(parse(&format!("{spelt}{NEIGHBOR}{neighbor}")).unwrap(), parse(NEIGHBOR).unwrap());
}

#[test]
fn a_fault_names_its_line_and_its_cure() {
    let neighbor = |rest: &str| format!("{NEIGHBOR}{rest}");
    let link =
        |n| format!("[[link]]\nname = '{n}'\nnext-hops = '10.0.0.{n}'\ncapacity = '1Gbps'\ninterface = 'eth{n}'\n");
    let deflection = |keys: &str| format!("[te.deflection]\n{keys}\n{}{}", link(1), link(2));
    for (rest, line, words) in [
        (neighbor("hold_time = '9s'"), 6, "did you mean `hold-time`?"),
        (neighbor("hold-time = 9"), 6, "as in \"9s\""),
        (neighbor("hold-time = '2s'"), 6, "from 3 to 65535"),
        (neighbor("import = 'acept'"), 6, "did you mean `accept`?"),
        (neighbor("families = ['ipv4', 'ip6']"), 6, "did you mean `ipv6`?"),
        (neighbor("max-prefixes = { limit = 1, restrat = '1m' }"), 6, "did you mean `restart`?"),
        (neighbor("route-reflector-client = true"), 6, "our own AS"),
        (neighbor("group = 'transit'"), 6, "no group named `transit`"),
        (neighbor(NEIGHBOR), 7, "another neighbor"),
        ("[[neighbor]]\naddress = 'fe80::1'\nasn = 1".into(), 4, "needs an `interface`"),
        ("[[neighbor]]\nasn = 1".into(), 3, "needs an `address`"),
        ("networks = ['10.0.0.1/8']".into(), 3, "did you mean 10.0.0.0/8?"),
        ("[[policy.p]]\nmatch = { prefix = '10.0.0.0/8 le 4' }\naction = 'accept'".into(), 4, "8 <= ge <= le <= 32"),
        ("[[policy.p]]\nmatch = { prefix = [] }\naction = 'accept'".into(), 4, "may not be empty"),
        ("[[policy.p]]\nmatch = { as-path = '(1' }\naction = 'accept'".into(), 4, "unclosed group"),
        ("[[policy.p]]\nmatch = { prefix-set = 'x' }\naction = 'accept'".into(), 4, "no prefix set named `x`"),
        ("[[policy.p]]\nmatch = { origin = 'igp' }".into(), 3, "needs an `action`"),
        ("[te.deflection]".into(), 3, "at least two [[link]]"),
        (deflection("hold = '10ms'"), 4, "at least \"100ms\""),
        (deflection("queue-threshold = 90"), 4, "at most 1"),
        (deflection("utilisation-threshold = 0.8"), 4, "0.85, must be below"),
        (deflection("mode = 'apply'\n[kernel]\ninstall = false"), 3, "needs `install = true`"),
        ("[tunnels]\naddress = ['10.0.0.1', '10.0.0.2']".into(), 4, "one of each family"),
        ("[tunnels]\naddress = 'fe80::1'".into(), 4, "cannot reach"),
        ("[tunnels]\ntypes = 'ipip'".into(), 4, "ip-in-ip"),
        ("[tunnels]\nmtu = 1280".into(), 4, "from 1336"),
        ("[kernel]\ntable = 179".into(), 4, "must differ"),
    ] {
        let report = parse(&rest).unwrap_err().to_string();
        assert!(report.contains(&format!("weir.toml:{line}:")) && report.contains(words), "{report}");
    }
}

#[test]
fn a_fault_never_shows_a_password() {
    for line in ["password = 'sésame' x", "pasword = 'sésame'", "password = sésame", "password = 5318008"] {
        let report = parse(&format!("{NEIGHBOR}{line}")).unwrap_err().to_string();
        assert!(report.contains("weir.toml:6:") && !report.contains("same") && !report.contains("5318008"), "{report}");
    }
}

/// A block that has no `asn` of its own is a fragment, and gets the two required keys.
#[test]
fn every_configuration_in_the_docs_is_valid() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut blocks = 0;
    for page in pages.chain([root.join("README.md")]).filter(|page| page.extension().is_some_and(|ext| ext == "md")) {
        for block in std::fs::read_to_string(&page).unwrap().split("```toml\n").skip(1) {
            let block = block.split("```").next().unwrap();
            let source = if block.contains("router-id") { block.to_owned() } else { format!("{HEAD}{block}") };
            Config::parse(&page, &source).unwrap_or_else(|error| panic!("{error}"));
            blocks += 1;
        }
    }
    assert!(blocks > 0);
}
