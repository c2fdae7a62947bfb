//! A least-recently-used cache that is bounded in bytes.

use std::hash::Hash;

use lru::LruCache;

pub(crate) struct ByteLru<K, V> {
    items: LruCache<K, (V, usize)>,
    used_bytes: usize,
    limit_bytes: usize,
}

impl<K: Hash + Eq, V: Clone> ByteLru<K, V> {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self {
            items: LruCache::unbounded(),
            used_bytes: 0,
            limit_bytes,
        }
    }

    pub(crate) fn get(&mut self, key: &K) -> Option<V> {
        self.items.get(key).map(|(value, _)| value.clone())
    }

    pub(crate) fn contains(&self, key: &K) -> bool {
        self.items.contains(key)
    }

    /// The newest item always stays, even where it alone is over the limit.
    pub(crate) fn put(&mut self, key: K, value: V, bytes: usize) {
        self.used_bytes += bytes;
        self.used_bytes -= self
            .items
            .put(key, (value, bytes))
            .map_or(0, |(_, bytes)| bytes);
        while self.used_bytes > self.limit_bytes && self.items.len() > 1 {
            self.used_bytes -= self.items.pop_lru().map_or(0, |(_, (_, bytes))| bytes);
        }
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.used_bytes -= self.items.pop(key).map_or(0, |(_, bytes)| bytes);
    }

    pub(crate) fn clear(&mut self) {
        self.items.clear();
        self.used_bytes = 0;
    }
}
