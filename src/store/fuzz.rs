//! Fuzzing stored records.

use super::format::{decode, decode_gist, encode, encode_gist};
pub(crate) use super::journal::fuzz::journal;
use super::{Cohort, Head, Record};

/// Takes `data` as a stored record, as the fields of one, and as a part of the index. Each must survive being stored.
pub(crate) fn record(data: &[u8]) {
    let of_fields = || {
        let (stamp, rest) = data.split_first_chunk()?;
        let (cohort, rest) = rest.split_first_chunk()?;
        let record = Record::new(u64::from_be_bytes(*stamp), rest.get(1..).map(Into::into));
        Some(Head::from(Record { cohort: Cohort(u64::from_be_bytes(*cohort)), ..record }))
    };
    for head in decode(data).into_iter().chain(of_fields()) {
        assert_eq!(decode(&encode(&head)), Ok(head));
    }
    if let Ok(gist) = decode_gist(data)
        && gist.deadlines.count > 0
    {
        assert_eq!(decode_gist(&encode_gist(&gist)), Ok(gist));
    }
}
