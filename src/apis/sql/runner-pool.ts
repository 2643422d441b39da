import { onAbort } from "../../base/async/abort.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import { callerGone, nodeStopping } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import type { Caller } from "../../rpc/route.js";
import { RunnerProcess } from "./runner-process.js";

const slowMs = 50;

/** Lends runner processes to calls, a bounded number in all and for each guest. None runs until SQL is first used. */
export class RunnerPool {
  readonly #all = new Set<RunnerProcess>();
  /** With the timer that ends each. The latest is last. */
  readonly #idle = new Map<RunnerProcess, NodeJS.Timeout>();
  readonly #waiting = new Set<{ readonly caller: Caller; admit(leave: () => void): void }>();
  readonly #lentTo = new KeyedCounter();
  #lent = 0;

  constructor(
    private readonly limits: Limits,
    private readonly stopping: AbortSignal,
  ) {
    onAbort(stopping, () => {
      for (const runner of this.#idle.keys()) void this.#retire(runner);
    });
  }

  /** Runs `work` with a runner, and rolls back what it leaves open. */
  async with<T>(caller: Caller, signal: AbortSignal, work: (runner: RunnerProcess) => Promise<T>): Promise<T> {
    const leave = await this.#admission(caller, signal);
    let runner: RunnerProcess | undefined;
    const slow = setTimeout(() => this.#keepSpare(), slowMs);
    try {
      runner = this.#take();
      return await work(runner);
    } finally {
      clearTimeout(slow);
      if (runner) await this.#giveBack(runner);
      this.#lent--;
      leave();
      this.#admitWaiting();
    }
  }

  /** Has those with no work close their files, one of which may have been deleted. */
  async releaseFiles(): Promise<void> {
    for (const runner of [...this.#idle.keys()]) {
      if (!this.#idle.has(runner)) continue;
      this.#unpark(runner);
      await runner.ask("close").catch(() => {});
      await this.#giveBack(runner);
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#all].map((runner) => this.#retire(runner)));
  }

  #admission(caller: Caller, signal: AbortSignal): Promise<() => void> {
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(signal, () => {
        this.#waiting.delete(waiter);
        reject(signal.reason);
      });
      const waiter = {
        caller,
        admit(leave: () => void): void {
          stopListening();
          resolve(leave);
        },
      };
      this.#waiting.add(waiter);
      this.#admitWaiting();
    });
  }

  #admitWaiting(): void {
    for (const waiter of this.#waiting) {
      if (this.#lent >= this.limits.maxSqlProcesses) return;
      const { isOwner, principal } = waiter.caller;
      if (!isOwner && this.#lentTo.of(principal) >= this.limits.maxSqlProcessesPerIdentity) continue;
      this.#waiting.delete(waiter);
      this.#lent++;
      waiter.admit(this.#lentTo.add(principal));
    }
  }

  #take(): RunnerProcess {
    this.stopping.throwIfAborted();
    const runner = [...this.#idle.keys()].findLast(({ isAlive }) => isAlive) ?? this.#start();
    this.#unpark(runner);
    return runner;
  }

  /** So that a caller who comes during a long statement does not wait for a process to start. */
  #keepSpare(): void {
    if (this.#idle.size === 0 && this.#all.size < this.limits.maxSqlProcesses && !this.stopping.aborted)
      this.#park(this.#start());
  }

  #start(): RunnerProcess {
    const runner = new RunnerProcess(this.limits, this.stopping);
    this.#all.add(runner);
    void runner.exited.then(() => {
      this.#unpark(runner);
      this.#all.delete(runner);
    });
    return runner;
  }

  async #giveBack(runner: RunnerProcess): Promise<void> {
    runner.onProgress = undefined;
    if (runner.isBusy) runner.kill(callerGone);
    const heldBytes = await runner.ask("reset").catch(() => Number.POSITIVE_INFINITY);
    // Memory that one statement has left must not count against the next.
    if (heldBytes < this.limits.maxSqlMemoryBytes / 2 && !this.stopping.aborted) this.#park(runner);
    else await this.#retire(runner);
  }

  #park(runner: RunnerProcess): void {
    this.#idle.set(
      runner,
      setTimeout(() => void this.#retire(runner), this.limits.sqlKeepMs),
    );
  }

  #unpark(runner: RunnerProcess): void {
    clearTimeout(this.#idle.get(runner));
    this.#idle.delete(runner);
  }

  #retire(runner: RunnerProcess): Promise<void> {
    this.#unpark(runner);
    return runner.close(nodeStopping());
  }
}
