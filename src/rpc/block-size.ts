const provenBytes = 8 * 2 ** 20;
const quickBytesPerMs = 16 * 1024;

/**
 * Gives the size for a transfer's next block, from how much it has moved. Large blocks cost less for each byte, but on a
 * slow link a break loses more, and progress shows in jumps. So they grow only after `provenBytes` have been sent quickly.
 */
export function blockSizer(usualBytes: number): (movedBytes: number) => number {
  const startMs = performance.now();
  return (movedBytes) =>
    movedBytes > provenBytes && movedBytes > quickBytesPerMs * (performance.now() - startMs)
      ? 4 * usualBytes
      : usualBytes;
}
