//! The recipe of docs/bgp.md, with the real FastNetMon.

use isis_lab::{Agent, Process, agent_binary, send_udp, wait_until};

use crate::{DATAPLANE, Edge, NET, source, write_script};

#[test]
fn fastnetmon_bans_and_unbans_through_the_example_script() {
    let edge = Edge::new();
    let agent = Agent::start(&edge.inside, &format!("{NET}{DATAPLANE}"));
    let folder = agent.path("").display().to_string();
    let command = format!(
        "exec {} --socket {folder}control.sock \"$@\"",
        agent_binary().display()
    );
    write_script(&agent.path("isis-agent"), &command);
    std::fs::write(agent.path("networks"), "203.0.113.7/32\n").unwrap();
    let config = format!(
        "disable_usage_report = on\nmirror_afpacket = on\ninterfaces = wan\n\
         networks_list_path = {folder}networks\nmonitor_local_ip_addresses = off\n\
         process_incoming_traffic = on\nenable_ban = on\nban_for_pps = on\nthreshold_pps = 20\n\
         average_calculation_time = 1\nban_time = 1\nunban_only_if_attack_finished = on\n\
         notify_script_path = {}\nenable_api = off\nprometheus = off\n",
        source("packaging/examples/fastnetmon-notify").display(),
    );
    std::fs::write(agent.path("fastnetmon.conf"), config).unwrap();

    // It watches the router's side of the link, as from a mirror port. Its own files go to a tmpfs.
    let mut command = edge.outside.command("unshare");
    let script = "mount -t tmpfs none /var/log && echo \"cli_stats_file_path = /var/log/4\n\
                  cli_stats_ipv6_file_path = /var/log/6\" >>\"$0\" && \
                  exec /usr/sbin/fastnetmon --disable_pid_logic --log_to_console --configuration_file \"$0\"";
    command
        .args(["--mount", "sh", "-c", script])
        .arg(agent.path("fastnetmon.conf"));
    command.env("PATH", format!("{folder}:/usr/sbin:/usr/bin:/sbin:/bin"));
    let _fastnetmon = Process::spawn(command, &agent.path("fastnetmon.log"));

    let mut rules = Vec::new();
    wait_until("the attack brings a rule", || {
        send_udp(
            &edge.outside,
            "203.0.113.9:123",
            "203.0.113.7:4000",
            400,
            100,
        );
        rules = agent.rules();
        !rules.is_empty()
    });
    let rule = rules[0]["rule"].as_str().unwrap();
    assert!(
        rule.starts_with("match destination 203.0.113.7/32 protocol udp"),
        "{rule}"
    );
    assert!(rule.ends_with("then rate-limit 125000"), "{rule}");
    wait_until("the rule goes when the attack has ended", || {
        agent.rules().is_empty()
    });
}
