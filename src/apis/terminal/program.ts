/** What to run. */
export interface Launch {
  /** Absolute. */
  readonly file: string;
  readonly args: string[];
  readonly cwd: string;
  readonly env: Record<string, string>;
}

export interface Size {
  readonly rows: number;
  readonly cols: number;
}

/** Takes a program's output. If it gives a promise, the program is not read until that settles. */
export type OnOutput = (channel: "data" | "stderr", bytes: Buffer) => Promise<void> | undefined;

/** A running program, which leads a session of its own. */
export interface Program {
  readonly pid: number;
  /** Its exit code; after a signal, 128 plus that signal's number. */
  readonly exited: Promise<number>;
  /** Once its processes have ended, resolves when all their output has been passed on. */
  drain(): Promise<unknown>;
  /** Waits while it does not read. What it will never read is dropped. */
  write(bytes: Uint8Array): Promise<void>;
  endInput(): Promise<void>;
  resize(size: Size): void;
  /** Frees its pipes or its terminal. */
  close(): void;
}
