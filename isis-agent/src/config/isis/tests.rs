use std::path::Path;

use super::check::MAX_INTERFACES;
use super::*;

fn read(text: &str) -> Result<Config, String> {
    let text = format!("net = \"49.0001.0000.0000.0002.00\"\n{text}");
    let mut config: Config = toml::from_str(&text).map_err(|error| error.message().to_owned())?;
    config
        .load(Path::new("/nonexistent"))
        .map_err(|problems| problems[0].key.clone())?;
    Ok(config)
}

#[test]
fn the_list_of_keys_is_the_one_that_serde_knows() {
    let message = read("surprise = 1").unwrap_err();
    assert_eq!(
        message.split('`').skip(3).step_by(2).collect::<Vec<_>>(),
        Config::keys().collect::<Vec<_>>()
    );
}

#[test]
fn the_minimum_lifetime_may_not_be_below_max_age() {
    assert_eq!(
        read("min-remaining-lifetime = 1199").unwrap_err(),
        "min-remaining-lifetime"
    );
    assert!(read("min-remaining-lifetime = 600\nlsp-lifetime = 600").is_ok());
}

#[test]
fn faults_name_their_key() {
    let interface = "[[interface]]\nname = \"eth0\"\n";
    for (text, key) in [
        (
            "keys = [{ algorithm = \"hmac-sha-1\", secret = \"x\" }]".to_owned(),
            "keys.0.algorithm",
        ),
        (
            "keys = [{ algorithm = \"hmac-md5\", secret = \"\" }]".to_owned(),
            "keys.0.secret",
        ),
        (
            "keys = [{ algorithm = \"hmac-md5\", secret-file = \"x\" }]".to_owned(),
            "keys.0.secret-file",
        ),
        (format!("{interface}{interface}"), "interface.1.name"),
        (interface.repeat(MAX_INTERFACES + 1), "interface"),
        (
            "areas = ['49.0002', '49.0003', '49.0004']".to_owned(),
            "areas",
        ),
        ("max-fragments = 0".to_owned(), "max-fragments"),
        ("max-fragments = 257".to_owned(), "max-fragments"),
        ("lsp-gen-interval = '10m'".to_owned(), "lsp-gen-interval"),
        (
            "lsp-lifetime = 8\nlsp-gen-interval = 3".to_owned(),
            "lsp-gen-interval",
        ),
        (
            format!("{interface}address-from = 'eth0'"),
            "interface.0.address-from",
        ),
        (
            format!("{interface}address-from = '192.0.2.1/32'"),
            "interface.0.address-from",
        ),
        (format!("{interface}priority = 128"), "interface.0.priority"),
        (format!("{interface}lsp-rate = 0"), "interface.0.lsp-rate"),
        (
            format!("{interface}level = \"level-1\""),
            "interface.0.level",
        ),
    ] {
        assert_eq!(read(&text).unwrap_err(), key, "{text}");
    }
    assert!(
        read("prefixes = [\"192.0.2.1/24\"]")
            .unwrap_err()
            .contains("did you mean 192.0.2.0/24")
    );
}

#[test]
fn esn_is_set_for_the_node_the_link_or_the_level() {
    use EsnMode::{Off, Send, Verify};
    let config = read(
        "esn = \"send\"\ninterface = [{ name = \"a\" }, { name = \"b\", esn = \"off\" },
                { name = \"c\", esn = { level-2 = \"verify\" } }]",
    );
    let circuits = config.unwrap().for_node(200, &BTreeMap::new()).circuits;
    let modes: Vec<_> = circuits.values().map(|circuit| circuit.esn.0).collect();
    assert_eq!(modes, [[Send, Send], [Off, Off], [Send, Verify]]);
}

#[test]
fn an_interface_keeps_its_circuit_id_across_a_reload() {
    let id = |number| CircuitId::new(number).unwrap();
    let old = BTreeMap::from([(id(1), "gone".to_owned()), (id(2), "kept".to_owned())]);
    let config = read("interface = [{ name = \"new\" }, { name = \"kept\" }]").unwrap();
    let circuits = config.for_node(200, &old).circuits;
    let names: Vec<_> = circuits
        .iter()
        .map(|(id, circuit)| (id.get(), &*circuit.name))
        .collect();
    assert_eq!(names, [(2, "kept"), (3, "new")]);
}

#[test]
fn only_an_agent_that_takes_transit_traffic_competes_to_be_dis() {
    let interfaces = "interface = [{ name = 'a' }, { name = 'b', priority = 9 }]";
    for (top, expected) in [
        ("", [0, 9]),
        ("overload = true", [0, 9]),
        ("overload = false", [64, 9]),
    ] {
        let config = read(&format!("{top}\n{interfaces}")).unwrap();
        let circuits = config.for_node(200, &BTreeMap::new()).circuits;
        let priorities: Vec<_> = circuits.values().map(|circuit| circuit.priority).collect();
        assert_eq!(priorities, expected, "{top}");
    }
}

#[test]
fn a_long_secret_draws_a_warning_until_its_treatment_is_chosen() {
    let config = |length, more| {
        let secret = "s".repeat(length);
        let key = format!("algorithm = 'hmac-sha-256', id = 1, secret = '{secret}'{more}");
        read(&format!("keys = [{{ {key} }}]")).unwrap()
    };
    for (length, warns) in [(32, false), (33, true), (64, true), (65, false)] {
        let warnings = config(length, "").warnings().concat();
        assert_eq!(warnings.contains("`long-secret`"), warns, "{length}");
    }
    let key = |config: &Config| keys::by_level(&config.keys)[Level::L2][0].clone();
    let usual = key(&config(44, ""));
    for (more, expected) in [
        (", long-secret = 'rfc5310'", usual.clone()),
        (", long-secret = 'hmac'", usual.with_plain_hmac()),
    ] {
        let config = config(44, more);
        assert_eq!((key(&config), config.warnings().len()), (expected, 0));
    }
}
