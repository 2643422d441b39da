/** Options for an LRUCache of so many entries. With its own `max` it would take all that memory at once. */
export function lruOptions(entries: number): { maxSize: number; sizeCalculation(): number } {
  return { maxSize: entries, sizeCalculation: () => 1 };
}
