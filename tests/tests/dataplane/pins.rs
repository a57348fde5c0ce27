//! Pins that are deleted, covered, moved or unmounted, and those that a container keeps to itself.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use isis_agent::dataplane::{Config, Dataplane, detach};
use isis_lab::classifier::{Kernel, Packet, Program, Xdp};
use isis_lab::{Agent, BpfFs, Namespace, Process, agent_binary, stdout_of, wait_until};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::Signal;

use crate::gaps::{STANDING, under_traffic};
use crate::{Edge, alone, udp};

/// A second BPF file system over the one that holds a pin folder, for as long as this lives.
struct Cover(PathBuf);

impl Cover {
    fn over(pin_dir: &Path) -> Self {
        let (place, bpf) = (pin_dir.parent().unwrap(), Some("bpf"));
        mount(bpf, place, bpf, MsFlags::empty(), None::<&str>).unwrap();
        Self(place.into())
    }
}

impl Drop for Cover {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

fn names(pin_dir: &Path) -> BTreeSet<PathBuf> {
    let entries = fs::read_dir(pin_dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().into()).collect()
}

fn warnings(agent: &Agent) -> String {
    agent.show("status")["warnings"].to_string()
}

fn to_port(destination_port: u16) -> Packet {
    Packet {
        destination_port,
        ..udp(0)
    }
}

/// From now on the agent runs as `wrapper` and its binary, but its commands as they are.
fn wrap(agent: &mut Agent, wrapper: &str) {
    let (draft, path) = (agent.path("draft"), agent.path("wrapped"));
    let binary = agent_binary().display().to_string();
    let script = format!("#!/bin/sh\n[ $1 = run ] && exec {wrapper} {binary} \"$@\"\n");
    fs::write(&draft, format!("{script}exec {binary} \"$@\"\n")).unwrap();
    fs::set_permissions(&draft, PermissionsExt::from_mode(0o755)).unwrap();
    // A file that this process wrote could be open in a child of another test, and so not run.
    stdout_of(std::process::Command::new("cp").args([&draft, &path]));
    agent.set_binary(path);
}

#[test]
fn a_running_agent_mends_whatever_befalls_its_pins_and_leaves_no_gap() {
    let edge = Edge::new();
    let mut agent = Agent::stopped(&edge.inside, &alone("interfaces = ['wan']"));
    // As under the packaged unit, it cannot ask the kernel for what it has lost.
    wrap(&mut agent, "setpriv --bounding-set=-sys_admin");
    agent.run();
    agent.cli(&format!("rule add {STANDING} then discard"));
    assert_eq!(warnings(&agent), "[]");
    let pin_dir = agent.pin_dir();
    let (all, program) = (names(&pin_dir), Program::from_pin(&pin_dir.join("program")));
    let mut ports = 1000..;
    let mut add_rule = |agent: &Agent| {
        let port = ports.next().unwrap();
        agent.cli(&format!("rule add ipv4 match port {port} then discard"));
        assert_eq!(program.run(&to_port(port).frame()).0, Xdp::Drop);
    };
    let mut covers = Vec::new();
    let sent = under_traffic(&edge, |more| {
        for name in &all {
            fs::remove_file(pin_dir.join(name)).unwrap();
            add_rule(&agent);
            assert_eq!(names(&pin_dir), all);
        }
        assert!(warnings(&agent).contains("has pinned them again"));
        // The agent may be pinning again before the folder is gone.
        let _ = fs::remove_dir_all(&pin_dir);
        wait_until("the folder is back", || names(&pin_dir) == all);
        more();

        umount2(pin_dir.parent().unwrap(), MntFlags::MNT_DETACH).unwrap();
        add_rule(&agent);
        assert!(warnings(&agent).contains("mount -t bpf"));
        for _ in ["a new file system", "another over it"] {
            covers.push(Cover::over(&pin_dir));
            wait_until("the pins are back", || names(&pin_dir) == all);
            add_rule(&agent);
            more();
        }
        assert!(!warnings(&agent).contains("mount -t bpf"));

        covers.push(Cover::over(&pin_dir));
        agent.stop(Signal::SIGTERM);
        assert!(agent.log().contains("stopping; the filter stays in force"));
        more();
        agent.run();
        add_rule(&agent);
    });
    let rules = agent.rules();
    assert_eq!(rules[0]["dropped"], sent);
    assert!(rules[1..].iter().all(|rule| rule["dropped"] == 1));
}

#[test]
fn a_new_classifier_gets_the_old_maps_though_the_file_system_is_unmounted() {
    let mut kernel = Kernel::with_rules("match port 1 then discard");
    assert_eq!(kernel.verdict(&to_port(1)), Xdp::Drop);
    let pin_dir = kernel.config.pin_dir.clone();
    fs::remove_file(pin_dir.join("tallies")).unwrap();
    umount2(pin_dir.parent().unwrap(), MntFlags::MNT_DETACH).unwrap();
    let rule = |n| format!("match source 10.{}.{}.1 port {n} ", n / 256, n % 256);
    let rule = |n| rule(n) + "packet-length ==90 ==99 then discard\n";
    kernel.install(&(String::from_iter((0..30_000).map(rule)) + "match port 1 then discard"));
    assert!(kernel.dataplane.status().table_bytes > 2 << 20);
    assert_eq!(kernel.verdict(&to_port(1)), Xdp::Drop);
    assert_eq!(kernel.counts("ipv4 match port 1"), [2, 200, 2]);
}

#[test]
fn a_start_finds_the_pins_that_were_covered_or_deleted_meanwhile() {
    let edge = Edge::new();
    let mut kernel = edge.filter(&["wan"]);
    kernel.install(&format!(
        "{STANDING} then discard\nipv4 match port 1 then mark 46"
    ));
    let (mut kernel, mut covers) = (Some(kernel), Vec::new());
    let sent = under_traffic(&edge, |more| {
        kernel = kernel.take().map(|kernel| {
            kernel.restart(|config| {
                fs::remove_file(config.pin_dir.join("rules_0")).unwrap();
                covers.extend([(); 2].map(|()| Cover::over(&config.pin_dir)));
                more();
            })
        });
    });
    let kernel = kernel.unwrap();
    assert_eq!(kernel.dataplane.inherited().len(), 2);
    assert_eq!(kernel.totals().dropped, sent);
    assert_eq!(kernel.program.run(&to_port(1).frame()).1[15], 46 << 2);

    drop(kernel.dataplane);
    covers.push(Cover::over(&kernel.config.pin_dir));
    let elsewhere = Namespace::new().enter(|| detach(&kernel.config));
    assert!(!elsewhere.unwrap(), "the pins are another host's");
    assert!(edge.inside.enter(|| detach(&kernel.config)).unwrap());
    assert!(edge.inside.link("wan")["xdp"].is_null());
    covers.clear();
}

#[test]
fn a_stopped_agents_program_is_taken_over_and_a_running_agents_is_not() {
    let (edge, bpf) = (Edge::new(), BpfFs::mount());
    let open = |folder: &str| {
        let config = Config {
            interfaces: vec!["wan".into()],
            pin_dir: bpf.path().join(folder),
            ..Config::default()
        };
        edge.inside.enter(|| Dataplane::open(&config))
    };
    let assert_keeps = |running: &Dataplane, against| {
        let error = format!("{:#}", open(against).map(drop).unwrap_err());
        assert!(error.contains("stop the other isis-agent"), "{error}");
        let id = &edge.inside.link("wan")["xdp"]["prog"]["id"];
        assert_eq!(*id, running.status().program_id);
    };
    let first = open("first").unwrap();
    assert_keeps(&first, "second");
    drop(first);
    let second = open("second").unwrap();
    // The first folder still has a pin of the link.
    assert_keeps(&second, "first");
}

#[test]
fn only_a_file_system_that_ends_with_the_agent_is_called_private() {
    const CONTAINER: &str = "unshare --mount --pid --kill-child --mount-proc";
    let own = |then| format!("sh -c 'mount -t bpf bpf $0 && {then}' PLACE");
    // They are all made first, so that their file systems are older than any container.
    let cases = [
        (format!("unshare --mount {}", own("exec \"$@\"")), true),
        (format!("{CONTAINER} {}", own("\"$@\"; true")), true),
        (CONTAINER.into(), false),
    ]
    .map(|case| (Agent::stopped(&Namespace::new(), &alone("")), case));
    for (mut agent, (wrapper, is_private)) in cases {
        let place = agent.pin_dir().parent().unwrap().display().to_string();
        wrap(&mut agent, &wrapper.replace("PLACE", &place));
        agent.run();
        let says_so = |text: &str| text.contains("mount the host's /sys/fs/bpf");
        assert_eq!(says_so(&agent.log()), is_private, "{wrapper}");
        assert_eq!(says_so(&warnings(&agent)), is_private, "{wrapper}");
        nix::sys::signal::kill(daemon_of(&agent), Signal::SIGTERM).unwrap();
        agent.process().wait();
        let log = agent.log();
        let stop = log.lines().find(|line| line.contains("stopping")).unwrap();
        assert_eq!(says_so(stop), is_private, "{stop}");
        assert_eq!(stop.contains("stays in force"), !is_private, "{stop}");
        assert_eq!(agent.pin_dir().exists(), !is_private);
    }
}

/// The process that answers on the agent's socket, inside whatever wraps it.
fn daemon_of(agent: &Agent) -> nix::unistd::Pid {
    use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
    let socket = std::os::unix::net::UnixStream::connect(agent.path("control.sock")).unwrap();
    nix::unistd::Pid::from_raw(getsockopt(&socket, PeerCredentials).unwrap().pid())
}

#[test]
fn a_relative_pin_dir_is_beside_the_file_unless_a_release_pinned_it_elsewhere() {
    let (host, here, there) = (Namespace::new(), BpfFs::mount(), BpfFs::mount());
    let agent = Agent::stopped(&host, "");
    let config = agent.path("config.toml");
    let text = fs::read_to_string(&config).unwrap() + &alone("pin-dir = 'bpf/pins'");
    fs::write(&config, text).unwrap();
    let working = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(here.path(), agent.path("bpf")).unwrap();
    std::os::unix::fs::symlink(there.path(), working.path().join("bpf")).unwrap();
    let command = |binary, verb| {
        let mut command = host.command(binary);
        command.current_dir(&working);
        command.args([verb, "--config"]).arg(&config);
        command
    };
    let pinned = || [&here, &there].map(|bpf| bpf.path().join("pins/manifest").exists());
    let run = |binary| {
        let _daemon = Process::spawn(command(binary, "run"), &agent.path("log"));
        wait_until("the agent answers", || {
            agent.output(&["show", "status"]).status.success()
        });
        pinned()
    };
    assert_eq!(run(isis_lab::released_binary()), [false, true]);
    assert_eq!(run(agent_binary()), [false, true]);
    stdout_of(&mut command(agent_binary(), "detach"));
    assert_eq!(pinned(), [false, false]);
    assert_eq!(run(agent_binary()), [true, false]);
    stdout_of(&mut command(agent_binary(), "detach"));
    assert_eq!(pinned(), [false, false]);
}
