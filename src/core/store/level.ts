import type { ClassicLevel } from "classic-level";
import { Level as UniversalLevel } from "level";

/** On Node.js `level` is `classic-level`, but its types leave out what a browser lacks, such as syncing and compacting. */
export const Level = UniversalLevel as unknown as typeof ClassicLevel;
export type Level<Key = string, Value = string> = ClassicLevel<Key, Value>;
