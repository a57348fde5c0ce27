//! All that is wrong with the agent. `show status`, its JSON, `/health` and `top` take it from here.

use std::time::Duration;

use isis_proto::ProblemStatus;

use crate::bgp::SessionState;
use crate::dataplane::{InterfaceState, InterfaceStatus};
use crate::rules::snapshot::{ListStatus, Status};

/// How many lines a health check gets. There can be thousands of redirect targets.
const MOST_FAULTS: usize = 20;

struct Warning {
    text: String,
    /// It keeps rules from arriving or from being enforced.
    is_fault: bool,
}

/// A line for everything that needs attention. `status.warnings` may hold them already, or only
/// those that the other fields do not show.
pub fn all(status: &Status) -> Vec<String> {
    let all = gather(status).into_iter();
    all.map(|warning| warning.text).collect()
}

/// Those that make the agent unhealthy.
pub fn faults(status: &Status) -> Vec<String> {
    let faults = gather(status).into_iter();
    let mut faults = faults.filter_map(|warning| warning.is_fault.then_some(warning.text));
    let mut lines = Vec::from_iter(faults.by_ref().take(MOST_FAULTS));
    if let more @ 1.. = faults.count() {
        lines.push(format!("and {more} more; see `show status`"));
    }
    lines
}

fn gather(status: &Status) -> Vec<Warning> {
    let fault = |text| Warning {
        text,
        is_fault: true,
    };
    let notice = |text| Warning {
        text,
        is_fault: false,
    };
    let mut shown = Vec::new();
    // One bad download reaches every edge, and must not take them all out of service.
    shown.extend(
        status
            .lists
            .iter()
            .filter_map(ListStatus::warning)
            .map(notice),
    );
    let links = &status.isis.interfaces;
    if !links.is_empty() && links.iter().all(|link| link.adjacencies == 0) {
        shown.push(fault("no IS-IS adjacency is up".into()));
    }
    shown.extend(status.notices.iter().cloned().map(notice));
    shown.extend(status.isis.problems.iter().map(of_isis).map(notice));
    if let Some(dataplane) = &status.dataplane {
        shown.extend(dataplane.interfaces.iter().filter_map(of_interface));
        shown.extend(dataplane.next_hops.iter().filter_map(|hop| {
            let problem = hop.problem.as_ref()?;
            Some(fault(format!("redirect to {}: {problem}", hop.target)))
        }));
    }
    let down = (status.bgp.iter()).filter(|session| session.state != SessionState::Established);
    shown.extend(down.filter_map(|session| {
        let error = session.last_error.as_ref()?;
        Some(notice(format!("BGP peer {}: {error}", session.address)))
    }));

    let texts = rustc_hash::FxHashSet::from_iter(shown.iter().map(|warning| &warning.text));
    let others = status.warnings.iter().filter(|text| !texts.contains(text));
    let mut all = Vec::from_iter(others.cloned().map(fault));
    all.extend(shown);
    all
}

fn of_interface(interface: &InterfaceStatus) -> Option<Warning> {
    let (name, problem) = (&interface.name, interface.problem.as_ref());
    let text = match interface.state {
        InterfaceState::Missing => {
            format!("{name}: there is no such interface, so {name} is not filtered")
        }
        InterfaceState::Failed => format!(
            "{name} is not filtered: {}",
            problem.map_or(interface.state.name(), String::as_str)
        ),
        InterfaceState::Native | InterfaceState::Generic => format!("{name}: {}", problem?),
    };
    let is_fault = !interface.state.is_filtered();
    Some(Warning { text, is_fault })
}

pub fn of_isis(problem: &ProblemStatus) -> String {
    let place = (problem.interface.as_ref()).map_or(String::new(), |name| format!("{name}: "));
    format!(
        "{place}{} ({}x, last {} ago)",
        problem.message,
        problem.count,
        humantime::format_duration(Duration::from_secs(problem.seconds_ago))
    )
}
