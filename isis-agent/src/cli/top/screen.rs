//! Draws the view. Colour only repeats what the words say.

use isis_flowspec::text::printable;
use isis_proto::AdjacencyState;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, TableState, Wrap,
};

use super::format::{age, amount, bars, fit};
use super::sampler::{Order, RuleLine, Snapshot, TREND, Verdicts};
use super::{Page, View, pages};
use crate::bgp::SessionState;
use crate::daemon::warnings;

/// From here on there is room for trends.
const WIDE: u16 = 120;
/// From here on there is room for IDs.
const VERY_WIDE: u16 = 150;
/// Below this only the rules are shown.
const SHORT: u16 = 18;

pub fn draw(frame: &mut Frame<'_>, view: &View) {
    let area = frame.area();
    let snapshot = &view.snapshot;
    let alarm = alarm(view);
    let neighbors = neighbor_rows(snapshot);
    let selected = snapshot.rules.get(view.selected_row());
    // Wrapping between words leaves some of each line empty.
    let text_length = selected.map_or(0, |rule| rule.row.rule.len() * 9 / 8);
    let text_lines = text_length.div_ceil(usize::from(area.width).max(1));
    let detail_lines = 2 + text_lines.max(2).min(usize::from(area.height / 4)) as u16;
    let roomy = area.height >= SHORT;
    let is_rules = view.page == Page::Rules;
    let if_roomy = |wanted: bool, rows: u16| Length(if roomy && wanted { rows } else { 0 });
    let neighbor_lines = 1 + neighbors.len().min(usize::from(area.height / 8)) as u16;
    let [
        title_area,
        alarm_area,
        graph_area,
        rule_area,
        detail_area,
        neighbor_area,
        key_area,
    ] = Layout::vertical([
        Length(1),
        Length(alarm.is_some().into()),
        if_roomy(
            snapshot.status.dataplane.is_some() && view.page != Page::Suggestion,
            area.height / 4,
        ),
        Fill(1),
        if_roomy(is_rules, detail_lines),
        if_roomy(is_rules && !neighbors.is_empty(), neighbor_lines),
        Length(1),
    ])
    .areas(area);

    frame.render_widget(title(snapshot), title_area);
    frame.render_widget(alarm.unwrap_or_default(), alarm_area);
    draw_graphs(frame, graph_area, snapshot);
    match view.page {
        Page::Rules => draw_rules(frame, rule_area, view),
        Page::Traffic => pages::draw_traffic(frame, rule_area, view),
        Page::Suggestion => pages::draw_suggestion(frame, rule_area, view),
    }
    if let Some(rule) = selected {
        frame.render_widget(detail(rule), detail_area);
    }
    draw_neighbors(frame, neighbor_area, neighbors);
    frame.render_widget(keys(view), key_area);
}

pub fn section(title: impl Into<Line<'static>>) -> Block<'static> {
    let mut title = title.into();
    title.spans.insert(0, "─ ".dark_gray());
    title.push_span(" ");
    let block = Block::new()
        .borders(Borders::TOP)
        .border_style(Color::DarkGray);
    block.title(title).title_style(Color::Reset)
}

fn title(snapshot: &Snapshot) -> Line<'static> {
    let status = &snapshot.status;
    let mut line = Line::from(printable(&status.isis.hostname).bold());
    line.push_span(format!(
        "  {}  up {}",
        status.isis.system_id,
        age(status.uptime)
    ));
    let Some(dataplane) = &status.dataplane else {
        line.push_span("  no dataplane, so no rates");
        return line;
    };
    if !dataplane.enforce {
        line.push_span("  NOT ENFORCING".yellow().bold());
    }
    for interface in &dataplane.interfaces {
        line.push_span(format!(
            "  {} ({})",
            printable(&interface.name),
            interface.state.name()
        ));
    }
    line
}

fn alarm(view: &View) -> Option<Line<'static>> {
    let text = match &view.failure {
        Some(failure) => format!("Out of date: {failure}"),
        None => warnings::faults(&view.snapshot.status).join("; "),
    };
    (!text.is_empty()).then(|| Line::from(printable(&text)).white().on_red())
}

/// Both graphs have one scale, so that they can be compared by eye.
fn draw_graphs(frame: &mut Frame<'_>, area: Rect, snapshot: &Snapshot) {
    let areas: [Rect; 2] = Layout::horizontal([Fill(1); 2]).spacing(1).areas(area);
    let shown = || snapshot.history.iter().take(areas[0].width.into());
    let scale = shown()
        .map(|sample| sample.passed.max(sample.dropped))
        .fold(1.0, f64::max);
    let graph = |name: &'static str, color: Color, rate: fn(&Verdicts) -> f64| {
        let now = snapshot
            .history
            .front()
            .map_or("-".into(), |sample| amount(rate(sample)));
        let peak = amount(shown().map(rate).fold(0.0, f64::max));
        let heading = [
            name.fg(color).bold(),
            format!(" {now} pps").bold(),
            format!(", peak {peak}").into(),
        ];
        // In eighths of a line, and rounded up so that a trickle beside a flood still shows.
        let steps = u64::from(area.height.saturating_sub(1)) * 8;
        let heights = shown().map(|sample| (rate(sample) / scale * steps as f64).ceil() as u64);
        Sparkline::default()
            .block(section(Vec::from(heading)))
            .data(heights)
            .max(steps)
            .direction(RenderDirection::RightToLeft)
            .style(color)
    };
    frame.render_widget(
        graph("Passed", Color::Green, |sample| sample.passed),
        areas[0],
    );
    frame.render_widget(
        graph("Dropped", Color::Red, |sample| sample.dropped),
        areas[1],
    );
}

fn draw_rules(frame: &mut Frame<'_>, area: Rect, view: &View) {
    let snapshot = &view.snapshot;
    let counts = snapshot
        .status
        .rules
        .iter()
        .filter(|(_, count)| **count > 0);
    let mut summary: Vec<_> = counts
        .map(|(state, count)| format!("{count} {state}"))
        .collect();
    let redirected = snapshot
        .history
        .front()
        .map_or(0.0, |sample| sample.redirected);
    summary.extend((redirected > 0.0).then(|| format!("{} pps redirected", amount(redirected))));
    let summary = if summary.is_empty() {
        "none".into()
    } else {
        summary.join(", ")
    };

    let heading = |text: &'static str, order| {
        let mark = if view.order == order { "▾" } else { "" };
        Line::from(format!("{mark}{text}")).right_aligned()
    };
    let longest_action = snapshot
        .rules
        .iter()
        .map(|rule| abridge(halves(&rule.row.rule).1).len())
        .max();
    let action_width = longest_action
        .unwrap_or(0)
        .clamp(6, 6.max(usize::from(area.width / 5)));
    // Each with the width of screen that it needs.
    let columns = [
        (0, Length(5), heading("PPS", Order::Packets)),
        (0, Length(6), heading("BIT/S", Order::Bits)),
        (0, Length(5), heading("DROP", Order::Dropped)),
        (WIDE, Length(TREND as u16), "TREND".into()),
        (VERY_WIDE, Length(16), "ID".into()),
        (0, Length(action_width as u16), "ACTION".into()),
        (0, Fill(1), "MATCH".into()),
    ];
    let fits = columns.each_ref().map(|(needs, ..)| area.width >= *needs);
    let row = |cells: [Line<'static>; 7]| {
        Row::new(
            cells
                .into_iter()
                .zip(fits)
                .filter_map(|(cell, fits)| fits.then_some(cell)),
        )
    };
    let widths: Vec<_> = columns
        .iter()
        .filter(|(needs, ..)| area.width >= *needs)
        .map(|(_, width, _)| *width)
        .collect();
    let spacing = if area.width >= WIDE { 2 } else { 1 };
    let beside_marker = Rect::new(0, 0, area.width.saturating_sub(1), 1);
    let places = Layout::horizontal(&widths)
        .spacing(spacing)
        .split(beside_marker);
    let room = [2, 1].map(|from_end| places[places.len() - from_end].width.into());
    let table = Table::new(
        snapshot
            .rules
            .iter()
            .map(|rule| row(rule_cells(rule, room))),
        widths,
    )
    .header(row(columns.map(|(.., heading)| heading)).bold())
    .column_spacing(spacing)
    .highlight_symbol("›")
    .row_highlight_style(Style::new().bold())
    .block(section(vec!["Rules".bold(), format!(" {summary}").into()]));
    let mut state = TableState::new().with_selected(view.selected_row());
    frame.render_stateful_widget(table, area, &mut state);
}

fn rule_cells(rule: &RuleLine, [action_width, filter_width]: [usize; 2]) -> [Line<'static>; 7] {
    let RuleLine { row, rates, trend } = rule;
    let (filter, actions) = halves(&row.rule);
    let color = match rates {
        _ if rates.packets == 0.0 => Color::DarkGray,
        _ if rates.dropped == 0.0 => Color::Green,
        _ if rates.dropped < rates.packets => Color::Yellow,
        _ => Color::Red,
    };
    let number = |rate| Line::from(amount(rate)).right_aligned().fg(color);
    [
        number(rates.packets),
        number(rates.bits),
        number(rates.dropped),
        Line::from(bars(trend.iter().copied()))
            .right_aligned()
            .fg(color),
        row.id.to_string().into(),
        fit(&abridge(actions), action_width).into(),
        fit(&abridge(filter), filter_width).into(),
    ]
}

/// A rule's filter and its actions.
fn halves(rule: &str) -> (&str, &str) {
    rule.split_once(" then ").unwrap_or((rule, ""))
}

/// The full text is under the table.
fn abridge(text: &str) -> String {
    let words = text.split(' ').filter_map(|word| match word {
        "match" | "protocol" => None,
        "destination" => Some("to"),
        "source" => Some("from"),
        "destination-port" => Some("dport"),
        "source-port" => Some("sport"),
        "packet-length" => Some("length"),
        "rate-limit" => Some("limit"),
        _ => Some(word.trim_start_matches("==")),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn detail(rule: &RuleLine) -> Paragraph<'_> {
    let row = &rule.row;
    let [packets, bytes, dropped] =
        [row.packets, row.bytes, row.dropped].map(|count| amount(count as f64));
    let totals = format!("{packets} packets, {bytes} bytes, {dropped} dropped");
    let heading = vec![
        row.id.to_string().bold(),
        format!(" from {} ({})", row.origin, row.source).into(),
    ];
    Paragraph::new(vec![totals.into(), row.rule.as_str().into()])
        .wrap(Wrap { trim: true })
        .block(section(heading))
}

/// Each with whether it is up. Those that are not come first.
fn neighbor_rows(snapshot: &Snapshot) -> Vec<(bool, Row<'static>)> {
    let row = |up: bool, [protocol, name, place, state, time]: [String; 5]| {
        let state = state.fg(if up { Color::Green } else { Color::Yellow });
        (
            up,
            Row::new([
                protocol.into(),
                printable(&name).into(),
                printable(&place).into(),
                state,
                Span::from(time),
            ]),
        )
    };
    let isis = snapshot.neighbors.iter().map(|neighbor| {
        let up = neighbor.state == AdjacencyState::Up;
        let name = neighbor
            .hostname
            .clone()
            .unwrap_or_else(|| neighbor.system_id.to_string());
        let place = format!("{}, {}", neighbor.interface, neighbor.level);
        let state = if up { "up" } else { "initializing" };
        row(
            up,
            [
                "IS-IS".into(),
                name,
                place,
                state.into(),
                age(neighbor.uptime),
            ],
        )
    });
    let bgp = snapshot.status.bgp.iter().map(|session| {
        let place = format!("AS {}, {} rules", session.asn, session.accepted);
        let cells = [
            "BGP".into(),
            session.address.to_string(),
            place,
            session.state.to_string(),
            age(session.seconds_in_state),
        ];
        row(session.state == SessionState::Established, cells)
    });
    let mut rows: Vec<_> = isis.chain(bgp).collect();
    rows.sort_by_key(|(up, _)| *up);
    rows
}

fn draw_neighbors(frame: &mut Frame<'_>, area: Rect, rows: Vec<(bool, Row<'_>)>) {
    let up = rows.iter().filter(|(up, _)| *up).count();
    let heading = vec![
        "Neighbors".bold(),
        format!(" {up} of {} up", rows.len()).into(),
    ];
    let widths = [5, 24, 26, 12, 7].map(Length);
    let table = Table::new(rows.into_iter().map(|(_, row)| row), widths);
    frame.render_widget(table.block(section(heading)), area);
}

fn keys(view: &View) -> Line<'static> {
    let pause = if view.paused {
        "resume (PAUSED)"
    } else {
        "pause"
    };
    let own: &[_] = match view.page {
        Page::Rules => &[
            ("↑↓", "select"),
            ("s", "sort"),
            ("t", "traffic"),
            ("g", "suggest"),
        ],
        Page::Traffic => &[("t", "rules"), ("g", "suggest")],
        Page::Suggestion => &[("↑↓", "scroll"), ("t", "traffic"), ("g", "suggest again")],
    };
    [&[("q", "quit")], own, &[("p", pause)]]
        .concat()
        .into_iter()
        .flat_map(|(key, does)| [key.cyan().bold(), format!(" {does}  ").into()])
        .collect()
}
