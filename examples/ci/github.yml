# Checks and reviews each pull request that changes conf/. Save it as .github/workflows/gateway.yml. See docs/ci.md.
name: gateway

on:
  pull_request:
    paths: ["conf/**"]

permissions:
  contents: read
  pull-requests: write

env:
  # Repository variables: hourgate's git URL, and the commit that production runs.
  HOURGATE_GIT: ${{ vars.HOURGATE_GIT }}
  HOURGATE_COMMIT: ${{ vars.HOURGATE_COMMIT }}
  # A file from `hourgate traffic --save`, to judge the limits by real requests. Empty for none.
  TRAFFIC: ""

jobs:
  review:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          # The checkout is the merge of the pull request, so its first parent is the target branch.
          fetch-depth: 2

      - id: cache
        uses: actions/cache@v4
        with:
          path: ~/.cargo/bin/hourgate
          key: hourgate-${{ runner.os }}-${{ env.HOURGATE_COMMIT }}

      - name: Install
        if: steps.cache.outputs.cache-hit != 'true'
        run: |
          cargo install --locked --git "$HOURGATE_GIT" --rev "$HOURGATE_COMMIT" hourgate

      - name: Check
        run: |
          hourgate check --no-secrets --deny-warnings --format github ${TRAFFIC:+--from "$TRAFFIC"}

      - name: Compare
        if: ${{ !cancelled() }}
        shell: bash
        run: |
          git worktree add --detach "$RUNNER_TEMP/before" HEAD^1
          # The first pull request has no old tree.
          mkdir -p "$RUNNER_TEMP/before/conf/apis" && echo '#' > "$RUNNER_TEMP/before/conf/config.toml"
          hourgate diff "$RUNNER_TEMP/before/conf" conf --no-secrets --format markdown --fail-on broken \
            ${TRAFFIC:+--from "$TRAFFIC"} | tee "$RUNNER_TEMP/review.md" >>"$GITHUB_STEP_SUMMARY"

      # A pull request from a fork may not comment. It has the job's summary.
      - name: Comment
        if: ${{ !cancelled() && github.event.pull_request.head.repo.full_name == github.repository }}
        env:
          GH_TOKEN: ${{ github.token }}
          NUMBER: ${{ github.event.pull_request.number }}
        run: |
          gh pr comment "$NUMBER" --body-file "$RUNNER_TEMP/review.md" --edit-last --create-if-none
