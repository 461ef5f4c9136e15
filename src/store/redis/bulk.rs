//! A short cut for the common flush: many results of misses, on a single server, in buckets where nothing has changed.
//!
//! Passing values through a script costs more than storing them. Here they go in a transaction, which the server
//! abandons if a guard changes after it was checked. Whatever is not confirmed is left to the script. A cluster can't
//! take this way, as its transactions are confined to one slot.

use redis::{Connection, RedisResult, Value};

use super::Redis;
use super::call::{Call, Item, Step, Terms};
use super::layout;
use super::request::Request;
use super::sight::Position;

/// Fewer results than this don't repay a second round trip.
const FEWEST: usize = 32;
/// A transaction is closed once it has this many bytes.
const TRANSACTION_BYTES: usize = 128 << 10;

/// Writes what it can of `calls`, and returns the rest.
pub(super) fn write<'a>(store: &Redis, calls: Vec<Call<'a>>) -> Vec<Call<'a>> {
    let Some(node) = store.link.single_server() else { return calls };
    let (plain, mut rest): (Vec<_>, Vec<_>) = calls.into_iter().partition(|call| position(call).is_some());
    let mut bytes = 0;
    let is_last = |call: &Call<'_>| {
        bytes += call.iter().map(Item::bytes).sum::<usize>();
        (bytes >= TRANSACTION_BYTES).then(|| bytes = 0).is_some()
    };
    let groups: Vec<_> = plain.split_inclusive(is_last).collect();
    let mut is_written = vec![false; groups.len()];
    if plain.iter().map(|call| call.len()).sum::<usize>() >= FEWEST {
        node.borrow(|connection| transact(store, connection, &groups, &mut is_written));
    }
    rest.extend(groups.into_iter().zip(is_written).filter(|(_, is_written)| !is_written).flat_map(|(group, _)| group));
    rest
}

/// What the misses of `call` saw, if storing their results takes no more than an `MSET`.
fn position(call: Call<'_>) -> Option<Position> {
    match call[0].step {
        Step::Put { terms: Terms::Since(position), is_large: false, explicit: false, expiry: None } => Some(position),
        _ => None,
    }
}

/// Each round trip commits one group and prepares the next, whose values are packed while the server works.
fn transact(
    store: &Redis,
    connection: &mut Connection,
    groups: &[&[Call<'_>]],
    is_written: &mut [bool],
) -> RedisResult<()> {
    let receive = |connection: &mut Connection| connection.recv_response()?.extract_error();
    let mut is_committing = false;
    for place in 0..=groups.len() {
        let group = groups.get(place);
        if let Some(group) = group {
            connection.send_packed_command(&prepare(store, group))?;
        }
        let commit = group.map(|group| commit(store, group));
        if is_committing {
            receive(connection)?;
            is_written[place - 1] = matches!(receive(connection)?, Value::Array(replies) if replies == [Value::Okay]);
        }
        let Some(commit) = commit else { break };
        // The values are sent only once the watch and the transaction are known to stand.
        let (_, is_quiet, _) = (receive(connection)?, receive(connection)?, receive(connection)?);
        is_committing = is_quiet == Value::Int(1);
        if is_committing {
            connection.send_packed_command(&commit)?;
        } else {
            redis::cmd("DISCARD").exec(connection)?;
        }
    }
    Ok(())
}

/// `WATCH`, the check of the guards, and `MULTI`.
fn prepare(store: &Redis, group: &[Call<'_>]) -> Vec<u8> {
    let guards: Vec<_> = group.iter().map(|call| store.names.guard(layout::bucket(&call[0].key))).collect();
    let guards: Vec<&[u8]> = guards.iter().map(Vec::as_slice).collect();
    let mut check = Request::begin_step(0, guards.len(), 1 + guards.len(), 128 * guards.len());
    guards.iter().for_each(|guard| check.push(guard));
    check.push(b"quiet");
    for Position { born, stamp } in group.iter().filter_map(|call| position(call)) {
        let (sign, score) = if stamp > 0 { ("", stamp) } else { ("-", born) };
        check.push_parts(sign.as_bytes(), itoa::Buffer::new().format(score).as_bytes());
    }
    let watch = Request::new(0, &[&[&b"WATCH"[..]], &guards[..]].concat());
    [watch.bytes, check.bytes, Request::new(0, &[b"MULTI"]).bytes].concat()
}

/// `MSET` and `EXEC`.
fn commit(store: &Redis, group: &[Call<'_>]) -> Vec<u8> {
    let items = || group.iter().flat_map(|call| call.iter()).filter_map(|item| Some((item, item.record?)));
    let mut set = Request::begin(0, 1 + 2 * items().count(), items().map(|(item, _)| item.bytes()).sum());
    set.push(b"MSET");
    let mut name = Vec::new();
    for (item, record) in items() {
        store.names.write_entry(item.function, &item.key, &mut name);
        set.push(&name);
        set.push_parts(&layout::header(&name, record, item.used), &record.payload);
    }
    set.bytes.extend(Request::new(0, &[b"EXEC"]).bytes);
    set.bytes
}
