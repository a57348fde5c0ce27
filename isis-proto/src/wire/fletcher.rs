//! The checksum of ISO 8473 annex C.

fn sums(data: &[u8]) -> (i64, i64) {
    // A PDU has at most 65,535 octets, far too few to overflow.
    let (sum, weighted) = data.iter().fold((0, 0), |(sum, weighted), &byte| {
        let sum = sum + i64::from(byte);
        (sum, weighted + sum)
    });
    (sum % 255, weighted % 255)
}

pub fn is_right(data: &[u8]) -> bool {
    sums(data) == (0, 0)
}

/// Sets the two octets at `offset` so that `data` is right. Neither becomes zero.
pub fn fill(data: &mut [u8], offset: usize) {
    data[offset..offset + 2].fill(0);
    let (sum, weighted) = sums(data);
    let after = (data.len() - offset) as i64;
    let octet = |value: i64| ((value - 1).rem_euclid(255) + 1) as u8;
    data[offset] = octet((after - 1) * sum - weighted);
    data[offset + 1] = octet(weighted - after * sum);
}
