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
        (neighbor("password = { file = 'absent' }"), 6, "cannot read absent"),
        ("[api]\nhttp = '[::1]:1'\ntoken = 'short'".into(), 5, "16 to 80"),
        ("[api]\ntoken = '0123456789abcdef'".into(), 4, "goes with `http`"),
    ] {
        let report = parse(&rest).unwrap_err().to_string();
        assert!(report.contains(&format!("weir.toml:{line}:")) && report.contains(words), "{report}");
    }
}

#[test]
fn a_fault_never_shows_a_password() {
    for line in [
        "password = 'sésame' x",
        "pasword = 'sésame'",
        "password = sésame",
        "password = 5318008",
        "password = 0.5318008",
        "token = 'sésame'",
        "key = sésame",
        "password \"sésame\";",
        "password: 'sésame=='",
        "md5 = 'sésame'",
        "tcp md5sig password sésame",
    ] {
        let report = parse(&format!("{NEIGHBOR}{line}")).unwrap_err().to_string();
        assert!(report.contains("weir.toml:6:") && !report.contains("same") && !report.contains("5318008"), "{report}");
    }
}

/// Each with its page. A block that has no `asn` of its own is a fragment, and gets the two required keys.
fn documented() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let within =
        |directory: PathBuf| std::fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let directories = [root.clone(), root.join("docs"), root.join("etc")].into_iter().chain(within(root.join("labs")));
    let mut all = Vec::new();
    for page in
        directories.flat_map(within).filter(|page| page.extension().is_some_and(|it| it == "md" || it == "toml"))
    {
        let text = std::fs::read_to_string(&page).unwrap();
        let blocks = text.split("```toml\n").skip(1).map(|block| block.split("```").next().unwrap());
        let whole = Some(&*text).filter(|text| page.extension().unwrap() == "toml" && text.contains("router-id"));
        let complete =
            |block: &str| if block.contains("router-id") { block.to_owned() } else { format!("{HEAD}{block}") };
        all.extend(blocks.chain(whole).map(|block| (page.clone(), complete(block))));
    }
    assert!(all.len() > 40, "only {} were found", all.len());
    all
}

#[test]
fn every_configuration_in_the_docs_and_the_labs_is_valid() {
    documented()
        .iter()
        .for_each(|(page, source)| drop(Config::parse(page, source).unwrap_or_else(|it| panic!("{it}"))));
}

/// Python's own TOML reader and its `jsonschema` stand for an editor.
#[test]
fn the_schema_takes_those_configurations_and_finds_mistakes() {
    const CHECK: &str = "import json, jsonschema, sys, tomllib\n\
        schema, sources = json.load(sys.stdin)\n\
        jsonschema.Draft7Validator.check_schema(schema)\n\
        errors = jsonschema.Draft7Validator(schema).iter_errors\n\
        json.dump([[error.message for error in errors(tomllib.loads(source))] for source in sources], sys.stdout)";
    let mistakes = ["hold_time = '9s'", "hold-time = 9", "role = 'boss'", "bfd = { intervall = '1s' }"];
    let wrong = mistakes.map(|line| format!("{HEAD}{NEIGHBOR}{line}"));
    let sources: Vec<String> = wrong.into_iter().chain(documented().into_iter().map(|(_, source)| source)).collect();
    let input = tempfile::NamedTempFile::new().unwrap();
    serde_json::to_writer(&input, &(schema(), &sources)).unwrap();
    let mut python = std::process::Command::new("/usr/bin/python3");
    let output = python.args(["-c", CHECK]).stdin(input.reopen().unwrap()).output().unwrap();
    let errors: Vec<Vec<String>> = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    for (index, (errors, source)) in errors.iter().zip(&sources).enumerate() {
        assert_eq!(errors.is_empty(), index >= mistakes.len(), "{errors:?} in {source}");
    }
}
