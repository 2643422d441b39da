/**
 * Returns a function that calls `post` at once. While the stream is congested, all calls share one `post`, so that a peer
 * that never reads cannot make answers pile up.
 */
export function coalesced(stream: { congested(): boolean; ready(): Promise<void> }, post: () => void): () => void {
  let due = false;
  const postDue = (): void => {
    due = false;
    post();
  };
  return () => {
    if (due) return;
    if (!stream.congested()) return post();
    due = true;
    stream.ready().then(postDue, () => {});
  };
}
