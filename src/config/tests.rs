use std::time::Duration;

use super::reader::Reader;
use super::*;

const SECRET: &str = "0123456789abcdef-secret";

fn base() -> ConfigBuilder {
    Config::builder().set("origin", "http://127.0.0.1:3000")
}

fn with_variables(builder: ConfigBuilder, variables: &[(&str, &str)]) -> ConfigBuilder {
    builder.variables(
        variables
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string())),
    )
}

fn refusal(builder: ConfigBuilder) -> String {
    builder.build().unwrap_err().to_string()
}

#[test]
fn the_manual_lists_every_setting_with_its_default_and_no_other() {
    let mut reader = Reader::default();
    Config::read(&mut reader);
    let manual = include_str!("../../docs/configuration.md");
    let (_, reference) = manual.split_once("## Settings").unwrap();
    let mut rows: std::collections::BTreeMap<_, _> = reference
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split_once("` | "))
        .collect();
    for (key, default) in reader.known() {
        let row = rows
            .remove(key)
            .unwrap_or_else(|| panic!("docs/configuration.md lacks {key}"));
        if let Some(default) = default {
            assert!(
                row.starts_with(&format!("`{default}` |")),
                "{key} is {default} by default"
            );
        }
    }
    assert!(rows.is_empty(), "not settings: {:?}", rows.keys());
}

#[test]
fn the_manual_lists_every_setting_of_sites_and_rules() {
    let mut reader = Reader::default();
    let config = base().build().unwrap();
    let inherited = site::Inherited {
        cache: config.cache,
        timeouts: config.timeouts,
        http1: config.http1,
        limits: Limits {
            origin_fetches: 1,
            origin_passes: 1,
            origin_queue: 1,
        },
    };
    Site::read_table(&mut reader, &inherited);
    rule::read(&mut reader, 1);
    let manual = concat!(
        include_str!("../../docs/sites.md"),
        include_str!("../../docs/rules.md")
    );
    for key in reader.known().keys() {
        assert!(
            manual.contains(&format!("`{key}`")),
            "the manual lacks {key}"
        );
    }
}

#[test]
fn a_fault_in_a_site_or_rule_names_its_line_and_key() {
    for (text, expected) in [
        (
            "\n[[site]]\nhosts = 'a.test'",
            "line 2: site.origin: is not set",
        ),
        (
            "[[site]]\norigin = 'http://b'",
            "line 1: site.hosts: the site of",
        ),
        (
            "[[site]]\nhosts = ['10.0.0.1']",
            "line 2: site.hosts: `10.0.0.1` names a node",
        ),
        (
            "[[site]]\nhosts = 'a.test:80'",
            "line 2: site.hosts: must be",
        ),
        (
            "[site]\nprefix = '/a'",
            "line 2: site.prefix: belongs in a file",
        ),
        (
            "[[site]]\n[[site.rule]]\nbypas = true",
            "line 3: site.rule.bypas: unknown setting; did you mean `bypass`?",
        ),
        (
            "[[rule]]\npath = 'admin'",
            "line 2: rule.path: must be a path",
        ),
        (
            "[[rule]]\nmethod = 'POST'\nauthorize = '1s'",
            "line 3: rule.authorize: has no effect",
        ),
        ("[[rule]]\npath = []", "line 2: rule.path: is empty"),
        (
            "[[rule]]\npath_regex = '(a'",
            "line 2: rule.path_regex: `(a` is not a usable pattern: unclosed group",
        ),
        (
            "[[rule]]\ncookie = 'a'\nlifetime = '1h'",
            "line 3: rule.lifetime: would let one visitor",
        ),
        (
            "[[rule]]\nmethod = 'HEAD'\nrewrite = '/a'",
            "line 3: rule.rewrite: would let one visitor",
        ),
        (
            "[[rule]]\ndeny = true\nlifetime = '1h'",
            "line 3: rule.lifetime: has no effect",
        ),
        (
            "[[rule]]\nredirect = '/$1'",
            "line 2: rule.redirect: `$1` needs such a group",
        ),
        (
            "[[rule]]\nredirect = 'new'",
            "line 2: rule.redirect: must start with `/`",
        ),
        (
            "[[rule]]\npath_regex = '(a)'\nredirect = 'http://$1/'",
            "line 3: rule.redirect: needs a whole host",
        ),
        (
            "[[rule]]\nredirect_status = 302",
            "line 2: rule.redirect_status: has no effect without",
        ),
        (
            "[[rule]]\nrewrite = 'http://a/'",
            "line 2: rule.rewrite: must be a path",
        ),
        (
            "[[rule]]\nquery = 's'\nkey_ignore_query = 's*'",
            "line 2: rule.query: names a parameter",
        ),
        (
            "[[rule]]\nset_response_headers = 'Content-Length: 1'",
            "line 2: rule.set_response_headers: no rule may",
        ),
        (
            "origin_addresses = 'unix:app.sock'",
            "line 1: origin_addresses: must be HOST:PORT",
        ),
        (
            "origin_ca = '/dev/null'",
            "line 1: origin_ca: /dev/null holds no certificate",
        ),
    ] {
        let error = refusal(base().toml(text));
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn flags_win_over_the_environment_and_that_over_the_file() {
    let builder = base()
        .set("routing.degree", 5)
        .toml("[routing]\ndegree = 7\nthreshold = 7\nwindow = '7s'");
    let variables = [
        ("TREERING_ROUTING_DEGREE", "6"),
        ("TREERING_ROUTING_THRESHOLD", "6"),
        ("TREERING_ROUTING_WINDOW", ""),
        ("TREERING_PURGE_ALLOW", "10.0.0.0/8, ::1"),
    ];
    let config = with_variables(builder, &variables).build().unwrap();
    assert_eq!((config.routing.degree, config.routing.threshold), (5, 6));
    assert_eq!(config.routing.window, Duration::from_secs(7));
    assert_eq!(
        config.purge.allow,
        ["10.0.0.0/8", "::1/128"].map(|net| net.parse::<ipnet::IpNet>().unwrap())
    );
    assert_eq!(config.memory.limit, 256 << 20);
}

#[test]
fn only_variables_that_look_misspelled_are_noted() {
    let variables = [
        ("TREERING_PORT", "tcp://10.0.0.1:80"),
        ("TREERING_SERVICE_HOST", "10.0.0.1"),
        ("TREERING_CLUSTER_PORT", "tcp://10.0.0.1:7080"),
        ("TREERING_MEMORY_LIMT", "1GiB"),
    ];
    assert_eq!(
        with_variables(base(), &variables).check().unwrap(),
        ["TREERING_MEMORY_LIMT is not a setting; did you mean TREERING_MEMORY_LIMIT?"]
    );
}

#[test]
fn a_faulty_latency_class_is_refused_with_its_line() {
    let first = "[[latency_class]]\nname = 'a'\nprefix = '/a'\nwithin = '9ms'\n[[latency_class]]\n";
    for (name, prefix, rest, expected) in [
        ("b", "/b", "", "line 5: latency_class.within"),
        ("b", "/b", "within = 9", "line 8: latency_class.within"),
        ("b", "/b", "witin = '9ms'", "line 8: latency_class.witin"),
        ("a", "/b", "within = '9ms'", "another class has this name"),
        ("b", "/a", "within = '9ms'", "`a` has this prefix too"),
        ("b", "b/", "within = '9ms'", "must be a path"),
        ("b", "/b/*", "within = '9ms'", "not a pattern"),
        ("b", "http://[::1]/", "within = '9ms'", "names a node"),
    ] {
        let text = format!("{first}name = '{name}'\nprefix = '{prefix}'\n{rest}");
        let error = refusal(base().toml(&text));
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_fault_in_a_file_names_its_line_and_key() {
    for (text, expected) in [
        (
            "\n[routing]\nthreshold = 0",
            "line 3: routing.threshold: must be a whole number from 1",
        ),
        (
            "[routing]\nwindow = 10s",
            "line 2: routing.window: not valid TOML",
        ),
        (
            "[routing]\nwindow = 10",
            "line 2: routing.window: must be a time with a unit",
        ),
        ("listen = ['a']", "line 1: listen: takes one value"),
        ("[[routing]]\ndegree = 3", "line 1: routing: is a table"),
        (
            "workers =\u{a0}1",
            "line 1: workers: not valid TOML: the line has a no-break space",
        ),
        ("[routng]", "line 1: routng: unknown setting"),
        (
            "workers = 1\nworkers = 2",
            "line 2: workers: not valid TOML: duplicate key",
        ),
    ] {
        let error = refusal(base().toml(text));
        assert!(error.starts_with(expected), "{error}");
    }
    base()
        .toml("[routing]\n[cluster]\njoin = []")
        .build()
        .unwrap();
}

#[test]
fn an_unknown_key_suggests_the_nearest() {
    for (key, near) in [
        ("orign", "origin"),
        ("routing.treshold", "routing.threshold"),
        ("threshold", "routing.threshold"),
        ("cache.degree", "routing.degree"),
        ("memory.origin", "origin"),
        ("memory.size", "memory.limit"),
        ("Cluster.Forget-After", "cluster.forget_after"),
    ] {
        let error = refusal(Config::builder().set(key, 1));
        assert!(
            error.contains(&format!("did you mean `{near}`?")),
            "{error}"
        );
    }
}

#[test]
fn bad_values_are_refused_in_one_line_that_names_the_key() {
    let long = "n".repeat(129);
    let origins = [
        "",
        "example.com",
        "ftp://a",
        "http://",
        "http://:80",
        "http://a:",
        "http://a:0",
        "http://a:99999",
        "http://a:b",
        "http://a/app/../b",
        "http://a/app?x",
        "http://a?x",
        "http://a b",
        "http://[zz]",
    ];
    let others = [
        ("listen", "8080"),
        ("admin.listen", "127.0.0.1:8080"),
        ("admin.listen", "0.0.0.0:8080"),
        ("admin.listen", "[::]:8080"),
        ("workers", "0"),
        ("node.name", "a\nb"),
        ("node.zone", long.as_str()),
        ("node.weight", "nan"),
        ("node.weight", "0"),
        ("routing.degree", "1"),
        ("routing.threshold", "-1"),
        ("routing.window", "0s"),
        ("routing.strategy", "star"),
        ("timeouts.drain", "100000years"),
        ("memory.limit", "256"),
        ("memory.limit", "lots"),
        ("trusted_proxies", "10.0.0.0/33"),
        ("cluster.join", "seed"),
        ("cluster.join", "seed:7080"),
        ("cluster.advertise", "0.0.0.0:7080"),
    ];
    for (key, value) in origins.map(|url| ("origin", url)).into_iter().chain(others) {
        let error = base().set(key, value).build().expect_err(value);
        assert_eq!(error.key(), Some(key), "{error}");
        assert!(!error.to_string().contains('\n'), "{error}");
    }
}

#[test]
fn an_origin_may_end_in_a_slash_and_have_any_kind_of_host() {
    for (url, authority) in [
        ("HTTP://Example.com/", "example.com"),
        ("http://[::1]:81", "[::1]:81"),
        ("http://web_1:3000", "web_1:3000"),
    ] {
        let config = base().set("origin", url).build().unwrap();
        assert_eq!(config.sites[0].origin.authority.as_str(), authority);
    }
}

#[test]
fn a_cluster_port_needs_a_secret_to_serve_but_not_to_be_checked() {
    let builder = base().set("cluster.listen", ":7080");
    assert!(refusal(builder.clone()).contains("openssl rand"));
    assert!(builder.check().unwrap()[0].contains("TREERING_CLUSTER_SECRET"));
    builder.cluster_secret(SECRET).build().unwrap();
}

#[test]
fn a_secret_file_is_found_beside_the_settings_decoded_and_trimmed() {
    let folder = tempfile::tempdir().unwrap();
    let saved: Vec<_> = format!("\u{feff}{SECRET}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(folder.path().join("secret"), saved).unwrap();
    let file = folder.path().join("node.toml");
    std::fs::write(&file, b"# caf\xe9\ncluster.secret_file = 'secret'").unwrap();
    let secret = |builder: ConfigBuilder| builder.build().unwrap().cluster.secret.unwrap().0;

    assert_eq!(secret(base().file(&file)), SECRET);
    let other = base().file(&file).cluster_secret("another, just as long\n");
    assert_eq!(secret(other.clone()), "another, just as long");
    let flagged = other.set(
        "cluster.secret_file",
        folder.path().join("secret").display(),
    );
    assert_eq!(secret(flagged), SECRET);
}

#[test]
fn secrets_are_never_shown() {
    let builder = base().cluster_secret(SECRET).admin_token(SECRET);
    for shown in [
        format!("{builder:?} {:?}", builder.build().unwrap()),
        refusal(base().set("cluster.secret", SECRET)),
        refusal(base().toml(&format!("[admin]\ntoken = {SECRET}"))),
        refusal(base().set("origin", format!("http://me:{SECRET}@host"))),
        refusal(base().cluster_secret(&SECRET[..15])),
        refusal(base().admin_token(format!("{SECRET}\n{SECRET}"))),
    ] {
        assert!(!shown.contains(&SECRET[..10]), "{shown}");
    }
}

#[test]
fn settings_whose_promises_contradict_each_other_get_a_note() {
    let class = "[[latency_class]]\nname = 'a'\nprefix = '/'\nwithin = '1s'";
    for (settings, count) in [
        ("node.zone = 'eu'\nrouting.links = 'overlay'", 0),
        ("node.zone = 'eu'\nrouting.strategy = 'ring'", 1),
        (&format!("routing.links = 'overlay'\n{class}"), 1),
    ] {
        let file = format!("origin = 'http://o'\n{settings}");
        assert_eq!(Config::builder().toml(&file).check().unwrap().len(), count);
    }
}
