/** The headers of one HTTP request to the node, and of one answer from a published server. Their count is free. */
export const maxHeaderBytes = 64 * 1024;
