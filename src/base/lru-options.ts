/** Options for an LRUCache of at most `entries`. Its `max` option would allocate all that memory up front. */
export function lruOptions(entries: number): { maxSize: number; sizeCalculation(): number } {
  return { maxSize: entries, sizeCalculation: () => 1 };
}
