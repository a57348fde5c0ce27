//! Whatever is read as a block list must survive being written one entry to a line.

use isis_flowspec::list;
use isis_flowspec::text::{Diagnostic, Source};

use super::rules::check_report;

/// One or more for each reader.
const LISTS: [&str; 14] = [
    "# plain\n192.0.2.1\n198.51.100.0/24 ; why\n2001:db8::-2001:db8::2\n192[.]0[.]2[.]9:80\n10.1.*.*\n",
    "198.51.100.0/255.255.255.0, 192.0.2.1-6\nhxxps://192.0.2.9:8443/\n[2001:db8::1]:443\n",
    "Start\tEnd\tNetmask\tAttacks\n198.51.100.0\t198.51.100.255\t24\t342\n",
    "sep=;\nDate;IP;Action\n21.12.2026;192.0.2.1;\"block\"\n;=\"192.0.2.9\";allow\nTotal;2;\n",
    "| ip | why |\n|---|---|\n| 192.0.2.1 | scan |\n",
    "ripencc|NL|ipv4|198.51.100.0|256|20260101|allocated\nripencc|NL|ipv6|2001:db8::|32|20260101|allocated\n",
    "ExitNode 0011BD24\nPublished 2026-12-20 10:00:00\nExitAddress 192.0.2.1 2026-12-20 11:05:00\n",
    r#"{"meta":{"n":[1,null]},"data":[{"ipAddress":"192.0.2.1"},{"ipAddress":"198.51.100.0\/24"}]}"#,
    "create bad hash:net family inet\nadd bad 192.0.2.1 timeout 300\nadd bad 198.51.100.0/24 nomatch\n",
    "*filter\n-A INPUT -s 203.0.113.5/32 -j ACCEPT\n-A INPUT -s 192.0.2.1 -p tcp --dport 22 -j DROP\nCOMMIT\n",
    "table inet filter {\n set bad {\n  type ipv4_addr\n  elements = { 192.0.2.1,\n 198.51.100.0/24 }\n }\n}\n",
    "access-list 101 deny ip 198.51.100.0 0.0.0.255 any\nip route 192.0.2.1 255.255.255.255 Null0\n",
    "/ip firewall address-list\nadd address=192.0.2.1 comment=\"by 203.0.113.1\" list=bad\n",
    "<RequireAll>\nRequire all granted\nRequire not ip 192.0.2.1 198.51.100.0/24\n</RequireAll>\n",
];

pub fn read(bytes: &[u8]) {
    let source = Source::new("list", bytes);
    let found = list::parse(source.text(), &|_| ());
    check_report(&source, &found.diagnostics);
    if found.diagnostics.iter().any(Diagnostic::is_error) {
        return;
    }
    let lines = String::from_iter(found.entries.iter().map(|entry| format!("{entry}\n")));
    let again = list::parse(&lines, &|_| ());
    assert!(
        !again.diagnostics.iter().any(Diagnostic::is_error),
        "{lines}"
    );
    assert_eq!(again.entries, found.entries);
    assert!(found.entries.is_sorted_by(|a, b| a < b));
}

pub fn seeds() -> Vec<Vec<u8>> {
    LISTS.map(Vec::from).into()
}
