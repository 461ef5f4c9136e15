//! Writes a batch in bounded pipelines. The script leaves out the results that have to yield.

use std::io::ErrorKind;
use std::time::Duration;

use redis::Value;

use super::Redis;
use super::fault::{Answer, Fault};
use super::layout::{self, Bucket, HEADER, Imprint};
use super::request::Request;
use super::sight::{Hindsight, Position, Sight};
use crate::clock::Time;
use crate::digest::Digest;
use crate::store::{Batch, Change, Record};

/// One script call holds up the server for this many entries and bytes at most, or for one larger value.
const CALL_ENTRIES: usize = 512;
const CALL_BYTES: usize = 256 << 10;
/// A pipeline is sent once it has this many bytes.
const PIPELINE_BYTES: usize = 256 << 10;
/// About what an entry takes on the wire, beside its payload.
const ENTRY_BYTES: usize = 192;

/// Every server takes a value of the first size, and by default one of the second.
const ALWAYS_FITS: usize = 1_000_000;
const DEFAULT_LIMIT: usize = 512 << 20;

/// An entry outlives its writer's `ttl` by this long, for readers with a longer one.
const GRACE: Duration = Duration::from_secs(30 * 24 * 3600);
const NEVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// What is to be done to an entry. Those of one bucket that agree in it share a script call. Removals sort first,
/// since they make room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Delete { explicit: bool },
    Use,
    Put { is_large: bool, explicit: bool, terms: Terms, expiry: Option<u64> },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Terms {
    Always,
    /// Unless another scope has logged a change to it since.
    Since(Position),
    /// Only in place of this record.
    Replacing(Imprint),
}

struct Item<'a> {
    step: Step,
    key: Digest,
    function: &'a Digest,
    record: Option<&'a Record>,
    used: Time,
}

impl Item<'_> {
    fn bytes(&self) -> usize {
        ENTRY_BYTES + self.record.map_or(0, |record| record.payload.len())
    }
}

pub(super) struct Flush<'a> {
    store: &'a Redis,
    batch: &'a Batch,
    hindsight: Hindsight,
    yielded: Vec<Digest>,
    /// Whether a result yielded only because the server can't tell what happened since its miss.
    has_doubted: bool,
    /// The first failure. The flush goes on, since other nodes may be well.
    fault: Option<Fault>,
}

impl<'a> Flush<'a> {
    pub fn run(store: &'a Redis, batch: &'a Batch) -> Answer<Vec<Digest>> {
        store.link.check()?;
        store.clear(batch)?;
        let hindsight = Hindsight::default();
        let mut flush = Self { store, batch, hindsight, yielded: Vec::new(), has_doubted: false, fault: None };
        let items = flush.plan();
        flush.send(&items);
        if let Some(fault) = flush.fault {
            if fault.kind == ErrorKind::ReadOnlyFilesystem {
                // After a failover, the same name may lead to the new primary.
                store.link.primaries().iter().for_each(|node| node.disconnect());
            }
            return Err(fault);
        }
        store.list_closures(batch)?;
        if flush.has_doubted {
            store.reporter.fault(
                "some results were not stored: Redis restarted or evicted keys while they were computed, \
                 so a removal can't be ruled out",
            );
        }
        Ok(flush.yielded)
    }

    /// The items of each bucket, with those that can share a call next to each other.
    fn plan(&mut self) -> Vec<Vec<Item<'a>>> {
        let batch = self.batch;
        let mut buckets: Vec<_> = (0..=Bucket::MAX).map(|_| Vec::with_capacity(batch.changes.len() / 200)).collect();
        let mut add = |item: Item<'a>| buckets[usize::from(layout::bucket(&item.key))].push(item);
        for (&key, change) in &batch.changes {
            let step = self.step(&key, change).unwrap_or_else(|fault| {
                self.fault.get_or_insert(fault);
                None
            });
            let Some(step) = step else { continue };
            let record = change.record().filter(|_| matches!(step, Step::Put { .. }));
            let used = record.map(|record| record.dates.used).max(batch.uses.get(&key).map(|used| used.time));
            add(Item { step, key, function: &change.function.id, record, used: used.unwrap_or_default() });
        }
        for (&key, used) in batch.uses.iter().filter(|(key, _)| !batch.changes.contains_key(key)) {
            add(Item { step: Step::Use, key, function: &used.function.id, record: None, used: used.time });
        }
        buckets.iter_mut().for_each(|items| items.sort_unstable_by_key(|item| item.step));
        buckets
    }

    fn step(&mut self, key: &Digest, change: &Change) -> Answer<Option<Step>> {
        let explicit = change.explicit;
        let Some(record) = change.record() else { return Ok(Some(Step::Delete { explicit })) };
        // What was to be replaced must go, even if nothing can take its place.
        let give_up = Ok(explicit.then_some(Step::Delete { explicit }));
        let is_large = record.payload.len() > ALWAYS_FITS;
        if is_large && !self.fits(key, change, record)? {
            return give_up;
        }
        let terms = match change.seen.map(Sight::from) {
            None => Terms::Always,
            Some(Sight::Guard(position)) => Terms::Since(position),
            Some(Sight::Record(imprint)) => Terms::Replacing(imprint),
            Some(Sight::Blind { since, was_off }) => {
                let Some(position) = self.hindsight.place(self.store, layout::bucket(key), since, was_off)? else {
                    self.has_doubted = true;
                    self.yielded.push(*key);
                    return give_up;
                };
                Terms::Since(position)
            }
        };
        let expiry = change.function.retention.ttl.filter(|&ttl| ttl < NEVER).map(|ttl| (ttl + GRACE).as_secs());
        Ok(Some(Step::Put { is_large, explicit, terms, expiry }))
    }

    /// A server hangs up on a value that is over its limits, and empties itself for one that is over its memory.
    fn fits(&self, key: &Digest, change: &Change, record: &Record) -> Answer<bool> {
        let Redis { link, names, reporter, .. } = self.store;
        let node = link.node(names.slot(layout::bucket(key)));
        for (setting, default) in
            [("proto-max-bulk-len", DEFAULT_LIMIT), ("client-query-buffer-limit", 0), ("maxmemory", 0)]
        {
            let limit = match link.ask::<(String, usize)>(&node, &[b"CONFIG", b"GET", setting.as_bytes()]) {
                Ok((_, limit)) => limit,
                Err(fault) if node.is_down() => return Err(fault),
                // Hosted servers don't tell.
                Err(_) => default,
            };
            if limit > 0 && record.payload.len() + HEADER + 1024 > limit {
                let name = &change.function.name;
                reporter.fault(format_args!(
                    "{name:?} has a result that is not stored: it is larger than Redis's {setting} ({limit} bytes)"
                ));
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn send(&mut self, buckets: &[Vec<Item<'_>>]) {
        let mut calls: Vec<_> =
            buckets.iter().flat_map(|items| items.chunk_by(|a, b| a.step == b.step)).flat_map(calls).collect();
        // Large values go last: if the server hangs up on one, the others are in.
        calls.sort_by_key(|call| match call[0].step {
            Step::Delete { .. } => 0,
            Step::Put { is_large: true, .. } => 2,
            _ => 1,
        });
        let (mut first, mut requests, mut bytes) = (0, Vec::new(), 0);
        for (place, call) in calls.iter().enumerate() {
            let request = self.request(call);
            bytes += request.bytes.len();
            requests.push(request);
            if bytes >= PIPELINE_BYTES || calls.get(place + 1).is_none_or(|next| next[0].bytes() > ALWAYS_FITS) {
                let answers = self.store.link.send_all(&requests);
                calls[first..].iter().zip(answers).for_each(|(call, answer)| self.note(call, answer));
                (first, bytes) = (place + 1, 0);
                requests.clear();
            }
        }
    }

    fn request(&self, call: &[Item<'_>]) -> Request {
        let (names, author) = (&self.store.names, self.store.author.to_vec());
        let (flag, number) = (|is: bool| vec![b'0' + u8::from(is)], |number: u64| number.to_string().into_bytes());
        let (arguments, values) = match call[0].step {
            Step::Delete { explicit } => (vec![b"delete".into(), author, flag(explicit)], 0),
            Step::Use => (vec![b"use".into()], call.len()),
            Step::Put { explicit, terms, expiry, .. } => {
                let (born, basis) = match terms {
                    Terms::Always => Default::default(),
                    Terms::Since(Position { born, stamp }) => (number(born), number(stamp)),
                    Terms::Replacing(imprint) => (Vec::new(), imprint.into()),
                };
                let expiry = expiry.map(number).unwrap_or_default();
                (vec![b"put".into(), author, flag(explicit), expiry, born, basis], call.len())
            }
        };
        let (bucket, bytes) = (layout::bucket(&call[0].key), call.iter().map(Item::bytes).sum::<usize>() + ENTRY_BYTES);
        let mut request = Request::begin_step(names.slot(bucket), 1 + call.len(), arguments.len() + values, bytes);
        let entries: Vec<_> = call.iter().map(|item| names.entry(item.function, &item.key)).collect();
        [names.guard(bucket)].iter().chain(&entries).chain(&arguments).for_each(|word| request.push(word));
        for (item, name) in call.iter().zip(&entries).take(values) {
            match item.record {
                Some(record) => request.push_parts(&layout::header(name, record, item.used), &record.payload),
                None => request.push(&layout::last_use(item.used)),
            }
        }
        request
    }

    fn note(&mut self, call: &[Item<'_>], answer: Answer) {
        match answer {
            Ok(Value::Int(_)) => {
                self.has_doubted = true;
                self.yielded.extend(call.iter().map(|item| item.key));
            }
            Ok(Value::Array(places)) => {
                let item = |place| call.get(redis::from_redis_value::<usize>(place).ok()?);
                self.yielded.extend(places.into_iter().filter_map(item).map(|item| item.key));
            }
            Ok(_) => {}
            Err(fault) => _ = self.fault.get_or_insert(fault),
        }
    }
}

/// Splits items that agree in their step into script calls.
fn calls<'a, 'b>(mut items: &'a [Item<'b>]) -> impl Iterator<Item = &'a [Item<'b>]> {
    std::iter::from_fn(move || {
        let most =
            if let Step::Put { terms: Terms::Replacing(_), .. } = items.first()?.step { 1 } else { CALL_ENTRIES };
        let mut bytes = 0;
        let fitting = items.iter().take(most).take_while(|item| {
            bytes += item.bytes();
            bytes <= CALL_BYTES
        });
        items.split_off(..fitting.count().max(1))
    })
}
