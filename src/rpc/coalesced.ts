/**
 * A way to answer a peer at once, which a peer that never reads cannot use to pile answers up: while the stream is
 * congested, all calls share one answer.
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
