//! What cannot work gets one clear sentence.

use isis_lab::{Agent, Namespace, agent_binary};

use crate::{alone, patched_binary};

/// `r1 = *(u64 *)(r0 + 0x7000)`, where there is no such memory.
const WILD_LOAD: [u8; 8] = if cfg!(target_endian = "little") {
    [0x79, 0x01, 0, 0x70, 0, 0, 0, 0]
} else {
    [0x79, 0x10, 0x70, 0, 0, 0, 0, 0]
};

/// Runs `agent` by the command line `words`, and returns its last words.
#[track_caller]
fn refusal(agent: &Agent, words: &[&str]) -> String {
    let mut command = Namespace::new().command(words[0]);
    command
        .args(&words[1..])
        .args(["run", "--config"])
        .arg(agent.path("config.toml"));
    let mut process = isis_lab::Process::spawn(command, &agent.path("refusal.log"));
    assert_eq!(process.wait().code(), Some(1));
    let log = process.log();
    assert!(log.lines().count() <= 3, "{log}");
    log.lines().last().unwrap().to_owned()
}

#[track_caller]
fn assert_says(message: &str, parts: &[&str]) {
    parts
        .iter()
        .for_each(|part| assert!(message.contains(part), "{message}"));
}

fn stopped() -> (Agent, String) {
    (
        Agent::stopped(&Namespace::new(), &alone("")),
        agent_binary().display().to_string(),
    )
}

#[test]
fn missing_privileges_are_named() {
    let (agent, binary) = stopped();
    let message = refusal(
        &agent,
        &["setpriv", "--bounding-set=-bpf,-sys_admin", &binary],
    );
    assert_says(&message, &["run as root, or grant CAP_BPF"]);
}

#[test]
fn a_pin_folder_off_a_bpf_file_system_is_refused() {
    let (agent, binary) = stopped();
    let config = std::fs::read_to_string(agent.path("config.toml")).unwrap();
    let config = config.replace(
        agent.pin_dir().to_str().unwrap(),
        agent.path("pins").to_str().unwrap(),
    );
    std::fs::write(agent.path("config.toml"), config).unwrap();
    assert_says(
        &refusal(&agent, &[&binary]),
        &["is not on a BPF file system", "mount -t bpf"],
    );
}

#[test]
fn a_second_agent_on_one_pin_folder_refuses() {
    let (first, (second, binary)) = (Agent::start(&Namespace::new(), &alone("")), stopped());
    let config = std::fs::read_to_string(second.path("config.toml")).unwrap();
    let config = config.replace(
        second.pin_dir().to_str().unwrap(),
        first.pin_dir().to_str().unwrap(),
    );
    std::fs::write(second.path("config.toml"), config).unwrap();
    assert_says(
        &refusal(&second, &[&binary]),
        &["another isis-agent is running on pin-dir"],
    );
    first.cli("rule add match source 192.0.2.1 then discard");
}

#[test]
fn a_verifier_refusal_gives_its_reason_and_leaves_the_old_program() {
    let mut agent = Agent::start(&Namespace::new(), &alone(""));
    agent.cli("rule add match protocol udp then discard");
    agent.stop(nix::sys::signal::Signal::SIGTERM);
    let binary = patched_binary(&agent, WILD_LOAD).display().to_string();
    assert_says(
        &refusal(&agent, &[&binary]),
        &["the kernel's verifier refuses the XDP program (R0 "],
    );
    let program = isis_lab::classifier::Program::from_pin(&agent.pin_dir().join("program"));
    assert_eq!(
        program.run(&crate::udp(0).frame()).0,
        isis_lab::classifier::Xdp::Drop
    );
}

/// The kernel can be told to call itself 2.6.
#[test]
fn a_kernel_with_an_old_number_and_every_feature_is_not_blamed() {
    let (agent, binary) = stopped();
    agent.configure(&alone("next-program = '/no/such/pin'"));
    let message = refusal(&agent, &["setarch", "--uname-2.6", &binary]);
    assert!(
        message.contains("/no/such/pin") && !message.contains("too old"),
        "{message}"
    );
}
