/** Options for an LRUCache of so many entries. With its own `max` it would take all that memory at once. */
export function atMost(entries: number): { maxSize: number; sizeCalculation(): number } {
  return { maxSize: entries, sizeCalculation: () => 1 };
}
