//! A least-recently-used cache that is bounded in bytes.

use std::hash::Hash;

use lru::LruCache;

/// A cache that drops its least recently used items once their sizes add up to more than a limit.
pub(crate) struct ByteLru<K, V> {
    items: LruCache<K, Item<V>>,
    used_bytes: usize,
    limit_bytes: usize,
}

struct Item<V> {
    value: V,
    bytes: usize,
}

impl<K: Hash + Eq, V: Clone> ByteLru<K, V> {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self {
            items: LruCache::unbounded(),
            used_bytes: 0,
            limit_bytes,
        }
    }

    /// Gives a clone of the value, and counts that as a use.
    pub(crate) fn get(&mut self, key: &K) -> Option<V> {
        self.items.get(key).map(|item| item.value.clone())
    }

    /// Whether the key is there. Asking does not count as a use.
    pub(crate) fn contains(&self, key: &K) -> bool {
        self.items.contains(key)
    }

    /// Adds a value that takes `bytes` of memory. The newest item always stays, even where it alone
    /// is over the limit.
    pub(crate) fn put(&mut self, key: K, value: V, bytes: usize) {
        self.used_bytes += bytes;
        if let Some(replaced) = self.items.put(key, Item { value, bytes }) {
            self.used_bytes -= replaced.bytes;
        }
        while self.used_bytes > self.limit_bytes && self.items.len() > 1 {
            if let Some((_, evicted)) = self.items.pop_lru() {
                self.used_bytes -= evicted.bytes;
            }
        }
    }

    pub(crate) fn remove(&mut self, key: &K) {
        if let Some(removed) = self.items.pop(key) {
            self.used_bytes -= removed.bytes;
        }
    }

    pub(crate) fn clear(&mut self) {
        self.items.clear();
        self.used_bytes = 0;
    }
}
