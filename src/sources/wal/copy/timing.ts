export const COPY_TIMING = {
  /**
   * A snapshot holds back vacuum, so a round takes no more pieces after this long. With the piece that it is reading, it
   * stays well under five minutes.
   */
  renewAfterMs: 120_000,
  /** Changes that wait for a copy are staged after a tenth of its time so far, within these bounds. */
  stageAfterMs: { least: 5000, most: 60_000 },
};
