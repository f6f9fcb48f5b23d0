//! Random requests of every command that pgrid shares with Redis, some of them spoilt.

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

pub(super) type Request = Vec<Vec<u8>>;

pub(super) const KEYS: [&[u8]; 12] =
    [b"", b"a", b"a-", b"a[", b"ab", b"b", b"b]", b"ba", b"c\0", b"c\r\n", b"z", b"\xff\xfe"];

/// Each word that starts with `$` is drawn at random. These may also come after `MULTI`.
const PLAIN: &[&str] = &[
    "GET $key",
    "SET $key $value",
    "SET $key $value",
    "SET $key $value $option",
    "SET $key $value $option",
    "SET $key $value $option $option",
    "SET $key $value KEEPTTL",
    "SET $key $value $condition",
    "SET $key $value $condition $option",
    "SET $key $value GET",
    "SET $key $value $condition GET $option",
    "SET $key $number",
    "SETNX $key $value",
    "GETSET $key $value",
    "GETDEL $key",
    "APPEND $key $value",
    "SETRANGE $key $place $value",
    "INCR $key",
    "DECR $key",
    "INCRBY $key $number",
    "DECRBY $key $number",
    "EXPIREAT $key $date $comparison",
    "PEXPIREAT $key $date-millis $comparison $comparison",
    "SETEX $key $seconds $value",
    "PSETEX $key $millis $value",
    "GETEX $key",
    "GETEX $key $option",
    "GETEX $key PERSIST",
    "EXPIRE $key $seconds",
    "PEXPIRE $key $millis",
    "EXPIREAT $key $date",
    "PEXPIREAT $key $date-millis",
    "PERSIST $key",
    "TTL $key",
    "PTTL $key",
    "EXPIRETIME $key",
    "PEXPIRETIME $key",
    "MSET $key $value $key $value $key $value",
    "MGET $key $key $key",
    "DEL $key $key",
    "UNLINK $key",
    "EXISTS $key $key $key",
    "TOUCH $key $key",
    "TYPE $key",
    "STRLEN $key",
    "GETRANGE $key $place $place",
    "KEYS $glob",
    "KEYS $glob",
    "PING",
    "ECHO $value",
    "SELECT 0",
    "SELECT 1",
    "UNWATCH",
    "TIME",
    "CLIENT ID",
    "CLIENT SETNAME $name",
    "CLIENT GETNAME",
    "CONFIG GET save appendonly",
    "CONFIG GET a b",
    "CONFIG GET data?ases maxmemory-p*",
    "AUTH x",
    "AUTH default x",
    "AUTH other x",
    "NOSUCH a b",
    "MULTI",
    "EXEC",
    "DISCARD",
];
const RARE: &[&str] = &["FLUSHDB", "FLUSHALL", "FLUSHDB ASYNC", "FLUSHALL SYNC", "RESET", "QUIT"];
/// Their replies take further requests to judge.
const OUTSIDE_MULTI: &[&str] = &[
    "SCAN 0",
    "SCAN 0 MATCH $glob COUNT 2",
    "SCAN 0 COUNT 5 TYPE string",
    "SCAN 0 TYPE hash",
    "RANDOMKEY",
    "DBSIZE",
    "INFO keyspace",
    "HELLO",
    "HELLO $version",
    "HELLO $version AUTH default x SETNAME $name",
];
pub(super) const VALUES: &[&str] = &["", "v", "value", "two\r\nlines", "é\0"];
pub(super) const JUNK: &[&str] = &[
    "",
    "x",
    "0",
    "-1",
    "1.5",
    "+5000",
    "05000",
    " 5000",
    "9223372036854775807",
    "-9223372036854775808",
    "9223372036854775808",
    "EX",
    "keepttl",
    "PERSIST",
    "COUNT",
];

/// A deadline is in the past, or so far off that it does not come during the test.
pub(super) fn random(rng: &mut Xoshiro256PlusPlus, is_in_multi: bool, version: u8) -> Request {
    let templates = match rng.random_range(0..100) {
        0 => RARE,
        1..16 if is_in_multi => &["EXEC"],
        1..16 => OUTSIDE_MULTI,
        _ => PLAIN,
    };
    let template = templates.choose(rng).unwrap().replace("$version", &version.to_string());
    let mut request: Request = template.split(' ').flat_map(|word| draw(word, rng)).collect();
    if rng.random_ratio(1, 8) {
        request[0].make_ascii_lowercase();
    }
    let (junk, at) = (JUNK.choose(rng).unwrap().as_bytes().to_vec(), rng.random_range(1..=request.len()));
    match rng.random_range(0..15) {
        // Only Redis refuses a client's name with a space in it.
        _ if junk.contains(&b' ') && template.contains("SETNAME") => {}
        0 => request.insert(at, junk),
        1 if at < request.len() => request[at] = junk,
        2 if at < request.len() => drop(request.remove(at)),
        _ => {}
    }
    request
}

fn draw(word: &str, rng: &mut Xoshiro256PlusPlus) -> Request {
    let mut one_of = |choices: &[&str]| vec![choices.choose(rng).unwrap().as_bytes().to_vec()];
    match word {
        "$seconds" => one_of(&["1000", "5000", "100000", "0", "-5"]),
        "$millis" => one_of(&["2000000", "7000000", "0"]),
        "$date" => one_of(&["4200000000", "4300000000", "1000"]),
        "$date-millis" => one_of(&["4200000000499", "4300000000500", "1000"]),
        "$place" => one_of(&["0", "1", "3", "99", "-1", "-2", "-4", "-99"]),
        "$condition" => one_of(&["NX", "xx"]),
        "$comparison" => one_of(&["NX", "XX", "GT", "lt"]),
        "$number" => one_of(&["0", "7", "-12", "9223372036854775806", "-9223372036854775808"]),
        "$name" => one_of(&["one", "two", ""]),
        "$value" => one_of(VALUES),
        "$key" => vec![KEYS.choose(rng).unwrap().to_vec()],
        "$glob" => {
            let pieces = ["*", "?", "a", "b", "[", "]", "^", "-", "\\", "[z-a]", "[^a]", "[a-]"];
            let glob: String = (0..rng.random_range(1..5)).map(|_| *pieces.choose(rng).unwrap()).collect();
            vec![glob.into_bytes()]
        }
        "$option" => {
            let options = ["EX $seconds", "px $millis", "EXAT $date", "PXAT $date-millis", "KEEPTTL"];
            options.choose(rng).unwrap().split(' ').flat_map(|word| draw(word, rng)).collect()
        }
        _ => vec![word.as_bytes().to_vec()],
    }
}
