//! Files that name addresses which they do not block: rule sets, logs, and what tools and servers
//! print.

use ipnet::IpNet;
use isis_flowspec::list;
use isis_flowspec::text::Source;

const ONE: &str = "192.0.2.1/32";
const BOTH: &str = "192.0.2.1/32 192.0.2.9/32";
const RANGE: &str = "198.51.100.0/25 198.51.100.128/26";

/// Each text and its entries. It has nothing to warn of.
#[rustfmt::skip]
const READ: &[(&str, &str)] = &[
    ("198.51.100.0,198.51.100.191,Some host\n", RANGE),
    ("198.51.100.0,198.51.100.191\n", RANGE),
    ("192.0.2.1,192.0.2.2,\"Odd, Inc\",http://example.com/\n198.51.100.0,198.51.100.191,Some host,http://example.net/\n", "192.0.2.1/32 192.0.2.2/32 198.51.100.0/25 198.51.100.128/26"),
    ("2001:db8::\t2001:db8::3f\tSome host\n", "2001:db8::/122"),
    ("192.0.2.1\n::\n192.0.2.9\n", BOTH),
    ("ip,reason\n192.0.2.1,captcha\n192.0.2.9,log\n", BOTH),
    ("Good morning\nAT 192.0.2.1\nBY 192.0.2.9\nIS 192.0.2.9\n", BOTH),
    // CrowdSec.
    ("1,crowdsec,Ip:192.0.2.1,ssh,ban\n2,cscli,Range:198.51.100.0/24,manual,ban\n3,CAPI,Ip:2001:db8::1,ssh,ban\n", "192.0.2.1/32 198.51.100.0/24 2001:db8::1/128"),
    ("id,source,ip,reason,action,country,as,events_count,expiration,simulated,alert_id\n7,crowdsec,Ip:192.0.2.1,a/ssh-bf,ban,NL,\"64496 Some, Inc\",6,3h59m1.5s,false,3\n", ONE),
    ("+----+----------+--------------+--------+--------+\n| ID |  SOURCE  | SCOPE:VALUE  | REASON | ACTION |\n+----+----------+--------------+--------+--------+\n|  7 | crowdsec | Ip:192.0.2.1 | a/b    | ban    |\n+----+----------+--------------+--------+--------+\n2 duplicated entries skipped\n", ONE),
    ("╭────┬────────╮\n│ ID │ Source │ Scope:Value │ Reason │ Action │ AS │\n├────┼────────┤\n│ 7 │ lists │ Ip:192.0.2.1 │ a/b │ ban │ 64496 Some, Inc │\n╰────┴────────╯\n", ONE),
    ("No active decisions\n", ""),
    ("id,source,ip,reason,action\n", ""),
    ("[{\"decisions\":[{\"duration\":\"3h\",\"scope\":\"Ip\",\"simulated\":false,\"type\":\"ban\",\"value\":\"192.0.2.1\"}],\"events\":[{\"meta\":[{\"key\":\"source_ip\",\"value\":\"192.0.2.1\"},{\"key\":\"user\",\"value\":\"root\"}]}],\"message\":\"Ip 192.0.2.1 caused an error\",\"scenario_version\":\"0.1.2\",\"source\":{\"ip\":\"192.0.2.1\",\"range\":\"192.0.2.0/24\",\"scope\":\"Ip\",\"value\":\"192.0.2.1\"}}]", ONE),
    // fail2ban-client.
    ("Status for the jail: sshd\n|- Filter\n|  |- Currently failed:\t1\n|  |- Total failed:\t9\n|  `- File list:\t/var/log/error.log\n`- Actions\n   |- Currently banned:\t2\n   |- Total banned:\t5\n   `- Banned IP list:\t192.0.2.1 192.0.2.9\n", BOTH),
    ("Status for the jail: ssh\n|- filter\n|  `- Total failed:\t9\n`- action\n   |- Currently banned:\t1\n   |  `- IP list:\t192.0.2.1 \n   `- Total banned:\t5\n", ONE),
    ("Status for the jail: sshd\n`- Actions\n   |- Currently banned:\t0\n   `- Banned IP list:\t\n", ""),
    ("[{'sshd': ['192.0.2.1']}, {'web': []}, {'recidive': ['192.0.2.9', '192.0.2.1']}]\n", BOTH),
    ("[{'sshd': []}]\n", ""),
    ("['192.0.2.1', '192.0.2.9']\n", BOTH),
    ("192.0.2.1 \t2026-12-20 10:00:00 + 600 = 2026-12-20 10:10:00\n192.0.2.9 \t2026-12-20 10:00:01 + -1 = 9999-12-31 23:59:59\n", BOTH),
    ("2026-12-20 10:00:00,123 fail2ban.server [7]: INFO    Starting Fail2ban v1.0.2\n2026-12-20 10:00:01,123 fail2ban.actions [7]: NOTICE  [sshd] Restore Ban 192.0.2.1\n", ONE),
    // RouterOS.
    (":local ips { \\\n{ \"192.0.2.1\" };\\\n{ \"192.0.2.9\" };\n};\n:foreach ip in=$ips do={\n\t/ip firewall address-list add list=feed address=$ip timeout=1d\n}\n:set ips\n", BOTH),
    ("/ip firewall address-list remove [find list=feed]\n:global a {192.0.2.1;192.0.2.9}\n:put [:len $a]\n:foreach k,v in=$a do={ :do { /ip/firewall/address-list/add address=$v list=feed } on-error={} }\n", BOTH),
    ("/ip firewall address-list\n:foreach i in={\"192.0.2.1\";\"192.0.2.9\"} do={add list=feed address=$i}\n", BOTH),
    (":local a [:toarray \"192.0.2.1,192.0.2.9\"]; :foreach i in=$a do={/ip firewall address-list add list=feed address=$i}\n", BOTH),
    (":local a {\"192.0.2.1\"=\"ssh\";\"192.0.2.9\"=\"web\"}\n:foreach k,v in=$a do={/ip firewall address-list add list=feed address=$k comment=$v}\n", BOTH),
    // Chains that block.
    ("-A INPUT -s 192.0.2.1 -j LOGDROP\n-A INPUT -s 192.0.2.9 -j ssh-blacklist\n", BOTH),
    ("*filter\n:JAIL - [0:0]\n-A INPUT -s 192.0.2.1/32 -j JAIL\n-A INPUT -s 192.0.2.9/32 -g OUTER\n-A OUTER -j JAIL\n-A JAIL -m limit --limit 1/min -j LOG\n-A JAIL -j DROP\nCOMMIT\n", BOTH),
    ("Chain INPUT (policy ACCEPT)\ntarget prot opt source destination\nJAIL all -- 192.0.2.1 anywhere\n\nChain JAIL (1 references)\ntarget prot opt source destination\nREJECT all -- anywhere anywhere reject-with icmp-port-unreachable\n", ONE),
    ("table inet f {\n chain jail {\n  counter packets 0 bytes 0 drop\n }\n chain input {\n  ct state new ip saddr 192.0.2.1 jump jail\n }\n}\n", ONE),
    ("define FEED = { 192.0.2.1 }\ntable inet f {\n set s {\n  type ipv4_addr\n  elements = $FEED\n }\n chain c {\n  ip saddr @s drop\n }\n}\n", ONE),
    ("-A OUTPUT -d 192.0.2.1 -j DROP\n-A OUTPUT -d 192.0.2.9 -j DROP\n", BOTH),
    ("ipset add new 192.0.2.1\nipset swap new feed\niptables -I INPUT -m set --match-set feed src -j DROP\n", ONE),
    ("ipset add $SET 192.0.2.1\niptables -I INPUT -m set --match-set $SET src -j DROP -m comment --comment limit\n", ONE),
    ("drop ip [192.0.2.1,192.0.2.9] any -> $HOME_NET any (msg:\"x\"; threshold: type limit, count 1;)\n", BOTH),
    // JSON with one entry.
    ("{\"status\":200,\"message\":\"ok\",\"data\":[\"192.0.2.1\"]}", ONE),
    ("{\"ip\":\"192.0.2.1\",\"status\":403}\n{\"ip\":\"192.0.2.9\",\"status\":429}\n", BOTH),
    ("{\"ip\":\"192.0.2.1\",\"action\":\"ban\"}\n", ONE),
    ("[[\"ip\",\"count\"],[\"192.0.2.1\",3]]", ONE),
];

/// Each blocks 192.0.2.1, and names another address that it does not block.
#[rustfmt::skip]
const LEFT_OUT: &[&str] = &[
    "-A INPUT -s 192.0.2.1 -j DROP\n-A INPUT -s 192.0.2.9 -j BANDWIDTH\n-A INPUT -s 192.0.2.10 -j UNBLOCKED\n-A INPUT -s 192.0.2.11 -j NO_DROP\n-A INPUT -s 192.0.2.12 -j DROPBEAR\n-A INPUT -s 192.0.2.13 -j BLOCK_CHECK\n-A INPUT -s 192.0.2.14 -j fail2ban-ssh\n",
    "*filter\n:BLOCK - [0:0]\n-A INPUT -s 192.0.2.1 -j DROP\n-A INPUT -s 192.0.2.9 -j BLOCK\nCOMMIT\n",
    "-A INPUT -s 192.0.2.1 -j DROP\n-A INPUT -s 192.0.2.9 -j BAN\n-A BAN -m limit --limit 9/s -j RETURN\n-A BAN -j DROP\n",
    "-A INPUT -s 192.0.2.1 -j DROP\n-A INPUT -s 192.0.2.9 -j BAN\n-A BAN -p tcp --dport 23 -j DROP\n",
    "-A INPUT -s 192.0.2.1 -j DROP\n-A INPUT -s 192.0.2.9 -j A\n-A A -j B\n-A B -j A\n",
    "-A INPUT -s 192.0.2.1 -j DROP\n-A INPUT -s 192.0.2.9 -m hashlimit --hashlimit-above 9/s -j DROP\n",
    "iptables -D INPUT -s 192.0.2.1 -j DROP\niptables -A INPUT -s 192.0.2.1 -j DROP\niptables -A INPUT -s 192.0.2.9 -j DROP\niptables -D INPUT -s 192.0.2.9 -j DROP\n",
    "Chain INPUT (policy ACCEPT)\ntarget prot opt source destination\nDROP all -- 192.0.2.1 0.0.0.0/0\nBANDWIDTH all -- 192.0.2.9 0.0.0.0/0\n",
    "table inet f {\n set a {\n  elements = { 192.0.2.1 }\n }\n set b {\n  elements = { 192.0.2.9 }\n }\n set c {\n  elements = { 192.0.2.10 }\n }\n chain in {\n  ip saddr @b tcp dport 22 accept\n  ip saddr @a drop\n }\n}\n",
    "table inet f { set a { type ipv4_addr; elements = { 192.0.2.1 } } set b { type ipv4_addr; elements = { 192.0.2.9 } } chain in { ip saddr @a drop; ip saddr != @b drop; } }\n",
    "add element inet f a { 192.0.2.1 }\nadd element inet f b { 192.0.2.9 }\nadd rule inet f in ip saddr @a ip daddr @b drop\n",
    "table inet f {\n chain in {\n  ip saddr vmap { 192.0.2.1 : drop, 192.0.2.9 : accept }\n }\n}\n",
    "{\"nftables\":[{\"set\":{\"name\":\"a\",\"elem\":[\"192.0.2.1\"]}},{\"set\":{\"name\":\"b\",\"elem\":[\"192.0.2.9\"]}},{\"rule\":{\"chain\":\"in\",\"expr\":[{\"match\":{\"op\":\"==\",\"left\":{\"payload\":{\"field\":\"saddr\"}},\"right\":\"@b\"}},{\"accept\":null}]}},{\"rule\":{\"chain\":\"in\",\"expr\":[{\"match\":{\"op\":\"==\",\"left\":{\"payload\":{\"field\":\"saddr\"}},\"right\":\"@a\"}},{\"drop\":null}]}}]}",
    "create a hash:ip\nadd a 192.0.2.1\ncreate b hash:ip\nadd b 192.0.2.9\n-A INPUT -m set --match-set b src -j ACCEPT\n-A INPUT -m set --match-set a src -j DROP\n",
    "add a 192.0.2.1\nadd a 192.0.2.9\ndel a 192.0.2.9\n",
    "table <a> { 192.0.2.1 }\ntable <b> { 192.0.2.9 }\ntable <c> { 192.0.2.10 }\npass in from <b> to any\nblock in from <a> to any\nblock in from !<c>\n",
    "/ip firewall address-list\nadd address=192.0.2.1 list=a\nadd address=192.0.2.9 list=b\n/ip firewall filter\nadd action=accept chain=input src-address-list=b\nadd action=drop chain=input src-address-list=a\nadd action=add-src-to-address-list address-list=a chain=input src-address=192.0.2.10\n",
    ":local a {192.0.2.1}\n:local b {192.0.2.9}\n:local dns 192.0.2.10\n:local name \"whitelist\"\n:foreach i in=$a do={/ip firewall address-list add list=feed address=$i}\n:foreach i in=$b do={/ip firewall address-list add list=$name address=$i}\n",
    "/ip firewall address-list\nadd address=192.0.2.1 list=\"my feed\"\nadd address=192.0.2.9 list=\"my pals\"\n/ip firewall raw\nadd action=drop chain=prerouting src-address-list=\"my feed\"\n",
    "ip route add blackhole 192.0.2.1\nip route add 192.0.2.9 dev eth0 table 7\n",
    "deny 192.0.2.1; allow 192.0.2.9;\n",
    "afrinic|ZA|ipv4|192.0.2.1|1|20260101|assigned|A1\nafrinic|ZZ|ipv4|198.51.100.0|256||available|\nafrinic|ZZ|ipv6|2001:db8::|32||reserved|\n",
    "2026-12-20 10:00:00,1 fail2ban.filter [7]: INFO [sshd] Found 192.0.2.10 - 2026-12-20 10:00:00\n2026-12-20 10:00:00,2 fail2ban.filter [7]: INFO [sshd] Ignore 192.0.2.11 by ip\n2026-12-20 10:00:01,1 fail2ban.actions [7]: NOTICE [sshd] Ban 192.0.2.1\n2026-12-20 10:00:01,2 fail2ban.actions [7]: NOTICE [recidive] Ban 192.0.2.1\n2026-12-20 10:00:02,1 fail2ban.actions [7]: NOTICE [sshd] Ban 192.0.2.9\nTraceback (most recent call last):\n2026-12-20 10:10:01,1 fail2ban.actions [7]: NOTICE [sshd] Unban 192.0.2.1\n2026-12-20 10:10:02,1 fail2ban.actions [7]: NOTICE [sshd] Unban 192.0.2.9\n",
    "Ban 192.0.2.1\nUnban 192.0.2.1\nBan 192.0.2.1\nBan 192.0.2.9\nUnban 192.0.2.9\n",
    "Dec 20 10:00:00 h guard[7]: Attack from \"192.0.2.10\" on service 100\nDec 20 10:00:01 h guard[7]: Blocking \"192.0.2.1/32\" for 120 secs\nDec 20 10:00:02 h guard[7]: Blocking \"192.0.2.9/32\" for 120 secs\nDec 20 10:02:02 h guard[7]: 192.0.2.9: unblocking after 120 secs\n",
    "time,action,ip\n1,ban,192.0.2.1\n2,ban,192.0.2.9\n3,unban,192.0.2.9\n",
    "ip,status\n192.0.2.1,offline\n192.0.2.9,expired\n",
    "blocked:\n - 192.0.2.1\nwhitelist:\n - 192.0.2.9\n",
    "192.0.2.1\t3\n::\t4\n",
    "[\"192.0.2.1\",\"::\"]",
    "1,crowdsec,Ip:192.0.2.1,ssh,ban\n2,crowdsec,Ip:192.0.2.9,web,captcha\n3,crowdsec,Ip:192.0.2.10,web,mfa\n4,cscli,Country:ZZ,manual,ban\n5,crowdsec,Ip:192.0.2.11,ssh,ban,NL,,6,3h,true,9\n6,crowdsec,Ip:192.0.2.12,ssh,(simul)ban\n",
    "{\"new\":[{\"duration\":\"1h\",\"scope\":\"Ip\",\"type\":\"ban\",\"value\":\"192.0.2.1\"},{\"duration\":\"1h\",\"scope\":\"Ip\",\"type\":\"captcha\",\"value\":\"192.0.2.9\"},{\"duration\":\"1h\",\"scope\":\"Country\",\"type\":\"ban\",\"value\":\"ZZ\"}],\"deleted\":[{\"duration\":\"-1h\",\"scope\":\"Ip\",\"type\":\"ban\",\"value\":\"192.0.2.10\"}]}",
    "[{\"ip\":\"192.0.2.1\",\"blocked\":true},{\"ip\":\"192.0.2.9\",\"blocked\":false},{\"ip\":\"192.0.2.10\",\"isWhitelisted\":true}]",
    "{\"192.0.2.1\":\"deny\",\"192.0.2.9\":\"allow\",\"192.0.2.10\":{\"action\":\"challenge\"}}",
];

/// Each text, and words of its error.
#[rustfmt::skip]
const REFUSED: &[(&str, &str)] = &[
    ("-A INPUT -s 198.51.100.0/24 -j BANDWIDTH\n", "does not block"),
    ("table inet f {\n set s {\n  elements = { 192.0.2.1 }\n }\n chain c {\n  ip saddr @s accept\n }\n}\n", "lets this address pass"),
    (":local a {192.0.2.1;192.0.2.9}\n:foreach i in=$a do={/ping $i}\n", "no rule of the file blocks"),
    ("{\"status\":429,\"message\":\"rate limit exceeded\",\"ip\":\"198.51.100.7\"}", "error message"),
    ("[{\"status\":429,\"message\":\"rate limit exceeded\",\"ip\":\"198.51.100.7\"}]", "error message"),
    (":local a {192.0.2.1}\n:foreach i in=$a do={/ip firewall address-list remove [find list=feed address=$i]}\n", "no rule of the file blocks"),
    ("{\"status\":\"error\",\"data\":[]}", "error message"),
    ("{\"success\":false,\"seen\":[\"198.51.100.7\"]}", "error message"),
    ("{\"ip\":\"198.51.100.7\",\"city\":\"Somewhere\"}", "--field"),
    ("{\"data\":[],\"meta\":{\"client_ip\":\"198.51.100.7\"}}", "--field"),
    ("afrinic|ZZ|ipv4|198.51.100.0|256||available|\n", "given this block to nobody"),
    ("Dec 20 10:00:00 h sshd[7]: Accepted publickey for a from 192.0.2.1 port 5\nDec 20 10:00:01 h sshd[7]: Failed password for a from 192.0.2.2 port 5\nDec 20 10:00:02 h sshd[7]: Invalid user ban from 192.0.2.3 port 5\n", "does not block"),
    ("192.0.2.1 - - [20/Dec/2026:10:00:00 +0000] \"GET / HTTP/1.1\" 200 5\n192.0.2.2 - - [20/Dec/2026:10:00:00 +0000] \"GET / HTTP/1.1\" 200 5\n192.0.2.3 - - [20/Dec/2026:10:00:00 +0000] \"GET / HTTP/1.1\" 200 5\n", "does not block"),
    ("Status\n|- Number of jail:\t1\n`- Jail list:\tsshd\n", "no address"),
    ("These IP addresses/networks are ignored:\n|- 192.0.2.1\n`- 192.0.2.9\n", "lets this address pass"),
    ("allowed_ip,owner\n192.0.2.1,a\n", "lets this address pass"),
    ("192.0.2.1,192.0.2.9,scan\n192.0.2.2,192.0.2.9,scan\n", "--field"),
    ("192.0.2.8,203.0.113.7,scan\n", "--field"),
    ("src_ip,dst_ip\n192.0.2.1,203.0.113.1\n", "--field"),
    ("[{\"src\":\"192.0.2.1\",\"dst\":\"203.0.113.1\"}]", "--field"),
];

/// Each text, a field, and its entries or words of its error.
#[rustfmt::skip]
const FIELDS: &[(&str, &str, Result<&str, &str>)] = &[
    ("Our report\nsrc_ip,dst_ip,action\n192.0.2.1,203.0.113.1,block\n192.0.2.9,203.0.113.1,allow\n", "Src IP", Ok(ONE)),
    ("ip;who did it\n203.0.113.1;192.0.2.1\n", "who did it", Ok(ONE)),
    ("# seen,peer,sensor\n1,192.0.2.1,203.0.113.1\n", "peer", Ok(ONE)),
    ("peer sensor\n192.0.2.1 203.0.113.1\n", "peer", Ok(ONE)),
    ("peer\n192.0.2.1\n192.0.2.9\n", "peer", Ok(BOTH)),
    ("network,mask,gateway\n198.51.100.0,24,192.0.2.1\n", "network", Ok("198.51.100.0/24")),
    ("id,source,ip,reason,action\n1,a,Ip:192.0.2.1,b,ban\n2,a,Ip:192.0.2.9,b,captcha\n", "ip", Ok(ONE)),
    ("peer,sensor\n", "peer", Ok("")),
    ("203.0.113.1,192.0.2.1\n203.0.113.1,192.0.2.9\n", "2", Ok(BOTH)),
    ("| a | b |\n|---|---|\n| 192.0.2.1 | 203.0.113.1 |\n", "1", Ok(ONE)),
    ("192.0.2.1,192.0.2.2,scan\n", "1-2", Ok("192.0.2.1/32 192.0.2.2/32")),
    ("[{\"src\":\"192.0.2.1\",\"dst\":\"203.0.113.1\"}]", "src", Ok(ONE)),
    ("[{\"from\":{\"ip\":\"192.0.2.1\"},\"to\":{\"ip\":\"203.0.113.1\"}}]", "from.ip", Ok(ONE)),
    ("{\"web\":[\"203.0.113.1\"],\"ssh\":[\"192.0.2.1\"]}", "ssh", Ok(ONE)),
    ("{\"web\":[\"203.0.113.1\"],\"ssh\":[]}", "ssh", Ok("")),
    ("[[\"203.0.113.1\",\"192.0.2.1\"]]", "2", Ok(ONE)),
    ("{\"ip\":\"192.0.2.1\",\"why\":\"scan\"}", "ip", Ok(ONE)),
    ("{\"status\":429,\"message\":\"slow down\",\"ip\":\"192.0.2.1\"}", "ip", Err("error message")),
    ("[{\"from\":{\"ip\":\"192.0.2.1\"},\"to\":{\"ip\":\"203.0.113.1\"}}]", "ip", Err("`from.ip` and `to.ip`")),
    ("[{\"src\":\"192.0.2.1\"}]", "source", Err("no field called `source`")),
    ("src,dst\n192.0.2.1,203.0.113.1\n", "source", Err("column called `source`")),
    ("192.0.2.1,a\n", "2", Err("holds no address")),
    ("a,192.0.2.256,203.0.113.1\na,192.0.2.1,203.0.113.1\n", "2", Err("not an address")),
];

pub fn texts() -> impl Iterator<Item = &'static str> {
    let pairs = READ.iter().chain(REFUSED).map(|case| case.0);
    (pairs.chain(LEFT_OUT.iter().copied())).chain(FIELDS.iter().map(|case| case.0))
}

/// The entries and the warnings, or the first error with its help.
fn read(text: &str, field: Option<&str>) -> Result<(String, String), String> {
    let list = list::parse_field(text, field, &|_| ());
    if let Some(error) = list.diagnostics.iter().find(|found| found.is_error()) {
        return Err(error.to_string());
    }
    let entries = Vec::from_iter(list.entries.iter().map(IpNet::to_string)).join(" ");
    Ok((
        entries,
        list.diagnostics.iter().map(ToString::to_string).collect(),
    ))
}

fn assert_none(wrong: impl Iterator<Item = Option<String>>) {
    let wrong = Vec::from_iter(wrong.flatten());
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn what_tools_print_gives_its_bans() {
    assert_none(READ.iter().map(|&(text, entries)| {
        let found = read(text, None);
        (found != Ok((entries.into(), String::new()))).then(|| format!("{text:?} gives {found:?}"))
    }));
    let (entries, warning) = read("192.0.2.1 192.0.2.9\n", None).unwrap();
    assert!(entries == BOTH && warning.contains("for a range"));
}

#[test]
fn an_address_that_is_not_blocked_is_left_out_with_a_warning() {
    assert_none(LEFT_OUT.iter().map(|text| match read(text, None) {
        Ok((entries, warnings)) if entries == ONE && warnings.contains("left out") => None,
        found => Some(format!("{text:?} gives {found:?}")),
    }));
    let (entries, warnings) = read("Ban 192.0.2.1\nUnban 192.0.2.1\n", None).unwrap();
    assert!(entries.is_empty() && warnings.contains("lifts the ban"));
}

#[test]
fn a_file_that_blocks_nothing_or_is_unclear_is_refused_with_the_cause() {
    assert_none(REFUSED.iter().map(|(text, words)| match read(text, None) {
        Err(error) if error.contains(words) => None,
        found => Some(format!("{text:?} gives {found:?}")),
    }));
}

#[test]
fn a_field_chooses_the_addresses() {
    assert_none(FIELDS.iter().map(|&(text, field, wanted)| {
        match (read(text, Some(field)), wanted) {
            (Ok((entries, _)), Ok(wanted)) if entries == wanted => None,
            (Err(error), Err(words)) if error.contains(words) => None,
            (found, _) => Some(format!("{text:?} with {field} gives {found:?}")),
        }
    }));
}

#[test]
fn the_first_address_may_come_after_thousands_of_other_lines() {
    for (other, last) in [
        ("# a comment", "add bad 192.0.2.1"),
        ("Some words about this list.", "192.0.2.1"),
        (
            "-A INPUT -p tcp --dport 23 -j DROP",
            "-A INPUT -s 192.0.2.1 -j DROP",
        ),
        (
            "arin|US|asn|64496|1|20260101|assigned",
            "arin|US|ipv4|192.0.2.1|1|20260101|assigned",
        ),
    ] {
        let text = format!("{other}\n").repeat(5000) + last;
        assert_eq!(read(&text, None).unwrap().0, ONE, "{other}");
    }
}

#[test]
fn one_long_line_may_hold_a_list_and_nothing_else() {
    let hosts =
        || (0..20_000).map(|host| std::net::Ipv4Addr::from_bits(0xc612_0000 + host).to_string());
    for (start, gap, end) in [
        ("", ", ", ""),
        ("   `- Banned IP list:\t", " ", ""),
        ("[\"", "\",\"", "\"]"),
        ("set s { elements = { ", " timeout 1h, ", " } }"),
        ("ip saddr { ", ", ", " } drop"),
    ] {
        let text = format!("{start}{}{end}", Vec::from_iter(hosts()).join(gap));
        let list = list::parse(&text, &|_| ());
        assert_eq!(
            (list.entries.len(), list.diagnostics),
            (20_000, vec![]),
            "{start}"
        );
    }
    let rows = format!("192.0.2.1{}\n", ",".repeat(10_000)).repeat(500);
    assert!(read(&rows, None).unwrap_err().contains("separators"));
    for filling in [",", "\n", "a ", "0,", "#a\n"] {
        let text = format!("192.0.2.1 {}", filling.repeat(1_100_000));
        assert!(
            read(&text, None).unwrap_err().contains("not a list"),
            "{filling}"
        );
    }
}

#[test]
fn a_text_read_in_pieces_is_the_text_read_whole() {
    // The line's length is odd in each encoding, so the pieces end at every place in it.
    let text = "\u{feff}".to_owned() + &"a é€\u{1f600} “b”\r\n".repeat(70_000) + "\u{1a}";
    let utf16 = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let latin1 = text
        .chars()
        .skip(1)
        .map(|character| character as u8 | 1)
        .collect();
    for bytes in [text.into_bytes(), utf16, latin1] {
        let bytes: Vec<u8> = bytes;
        let whole = Source::new("list", bytes.clone());
        let read = |limit| Source::read("list".into(), &bytes[..], limit).unwrap();
        assert!(read(usize::MAX).unwrap().text() == whole.text());
        assert!(read(bytes.len().max(whole.text().len()) - 1).is_none());
    }
}
