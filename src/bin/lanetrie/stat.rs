//! `stat`.

use std::io::Write;
use std::path::Path;

use indicatif::{HumanBytes, HumanCount};
use lanetrie::{StoreStats, TrieStats};
use serde_json::{Map, Value, json};

use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;

pub fn stat(dir: &Path, json: bool, out: &mut Output) -> Result {
    let (store, shape) = Store::read(dir)?;
    let mut rows = vec![("type", json!(shape.kind.to_string()))];
    if let Some((key, value)) = shape.sizes {
        rows.extend([("key_size", json!(key)), ("value_size", json!(value))]);
    }
    let of_store = |it: StoreStats| {
        let more = [
            ("live_bytes", it.live_bytes),
            ("garbage_bytes", it.garbage_bytes),
            ("segments", it.segments),
        ];
        (it.len, it.bytes_on_disk, more.to_vec(), Some(it.trie))
    };
    let (len, bytes, more, trie) = match &store {
        Store::Index(it) => it.stats().map(|it| (it.len, it.bytes_on_disk, vec![], Some(it.trie))),
        Store::Log(it) => it.stats().map(|it| {
            let first = (it.first > 0).then_some(("first", it.first));
            let more = [("segments", it.segments)].into_iter().chain(first).collect();
            (it.len, it.bytes_on_disk, more, None)
        }),
        Store::Kv(it, _) => it.stats().map(of_store),
        Store::Objects(it) => it.stats().map(of_store),
        Store::Content(it) => it.stats().map(of_store),
        Store::Slots(it) => it.stats().map(|it| {
            (
                it.len,
                it.bytes_on_disk,
                vec![("shards", it.shards), ("slots", it.slots)],
                Some(it.trie),
            )
        }),
    }?;
    let counts = [("len", len), ("bytes_on_disk", bytes)].into_iter().chain(more);
    rows.extend(counts.map(|(name, count)| (name, json!(count))));
    if let Some(trie) = &trie {
        rows.extend([("pages", json!(trie.pages)), ("leaves", json!(trie.leaves))]);
        rows.extend([("depth", json!(trie.depth)), ("fill", json!(trie.fill))]);
    }

    let mut keyspaces = Map::new();
    if let Store::Kv(store, _) = &store {
        for name in store.keyspaces()? {
            keyspaces.insert(name.clone(), json!(store.keyspace(&name)?.len()));
        }
    }

    if json {
        rows.extend((!keyspaces.is_empty()).then_some(("keyspaces", Value::Object(keyspaces))));
        rows.extend(trie.map(|trie| ("histogram", json!(trie.histogram))));
        let object: Map<_, _> =
            rows.into_iter().map(|(name, value)| (name.into(), value)).collect();
        return Ok(writeln!(out, "{}", Value::Object(object))?);
    }
    for (name, value) in rows {
        let text = match (value.as_u64(), value.as_f64()) {
            (Some(bytes), _) if name.contains("bytes") => {
                format!("{} ({})", HumanCount(bytes), HumanBytes(bytes))
            }
            (Some(count), _) => HumanCount(count).to_string(),
            (_, Some(share)) => format!("{:.0}%", share * 100.0),
            _ => value.as_str().unwrap_or_default().into(),
        };
        writeln!(out, "{:<14} {text}", name.replace('_', " "))?;
    }
    for (name, len) in keyspaces {
        writeln!(
            out,
            "{:<14} {name:?}, len {}",
            "keyspace",
            HumanCount(len.as_u64().unwrap_or(0))
        )?;
    }
    trie.map_or(Ok(()), |trie| histogram(&trie, out))
}

fn histogram(trie: &TrieStats, out: &mut Output) -> Result {
    let sampled: u64 = trie.histogram.iter().sum();
    writeln!(out, "\nleaves by fill, of {} looked at", HumanCount(sampled))?;
    let most = trie.histogram.into_iter().max().unwrap_or(0).max(1);
    for (from, count) in (0..).step_by(10).zip(trie.histogram) {
        let bar = "#".repeat((count * 40).div_ceil(most) as usize);
        writeln!(out, "{}", format!("{from:>3}-{:<3}% {count:>5} {bar}", from + 10).trim_end())?;
    }
    Ok(())
}
