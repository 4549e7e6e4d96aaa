package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/groupctl"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/config"
)

func newGroupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "group",
		Short: "Inspect and change a replicated group",
		Long: `Group inspects and changes a replicated group. --url may name any member: the
leader is found through it, and is reached at the address that it announces,
with the same password. An ADDRESS is a member's host:port, as it announces it.

` + urlHelp,
		Example: `  winnow group status --url redis://:secret@one:6379
  winnow group add four:6379
  winnow group remove one:6379`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return errors.New("group takes status, add, remove, handover or recover (see winnow group --help)")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().String("url", "", urlUsage)
	cmd.AddCommand(
		&cobra.Command{
			Use: "status", Short: "Show each member's state and lag; fail if there is no leader", Args: noArguments,
			RunE: onGroup(func(g groupctl.Group, ctx context.Context, _ string) error { return g.Status(ctx) }),
		},
		&cobra.Command{
			Use: "add ADDRESS", Short: "Take in a waiting process, and wait until it votes", Args: addresses(1),
			RunE: onGroup(groupctl.Group.Add),
		},
		&cobra.Command{
			Use: "remove ADDRESS", Short: "Remove a member; the leader hands over first", Args: addresses(1),
			RunE: onGroup(groupctl.Group.Remove),
		},
		&cobra.Command{
			Use: "handover [ADDRESS]", Short: "Make another member lead, losing no command", Args: addresses(0),
			RunE: onGroup(groupctl.Group.HandOver),
		},
		newRecoverCommand(),
	)
	return cmd
}

func newRecoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Found the group anew on one survivor, after a majority is gone for good",
		Long: `Recover founds the group anew, with the member that --url names as its only one.
Use it only when a majority of the members is gone for good: the writes that the
survivor lacks are lost. It says what may be lost, and asks before it goes on.`,
		Args: noArguments,
	}
	yes := cmd.Flags().Bool("yes", false, "do not ask")
	cmd.RunE = onGroup(func(g groupctl.Group, ctx context.Context, _ string) error {
		return g.Recover(ctx, func() error {
			if *yes {
				return nil
			}
			return askToGoOn(cmd)
		})
	})
	return cmd
}

func askToGoOn(cmd *cobra.Command) error {
	cmd.PrintErr("Type yes to go on: ")
	answer, err := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
	if err != nil {
		cmd.PrintErrln()
	}
	if !strings.EqualFold(strings.TrimSpace(answer), "yes") {
		return errors.New("nothing was changed (--yes goes on without asking)")
	}
	return nil
}

// addresses accepts at most one argument, and at least that many.
func addresses(least int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > 1 {
			return fmt.Errorf("%s takes one address, as host:port (see %s --help)", cmd.Name(), cmd.CommandPath())
		}
		return nil
	}
}

// onGroup gives run the group that --url names, and the address among the arguments, or "".
func onGroup(run func(g groupctl.Group, ctx context.Context, address string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		member, err := remote.Find(cmd.Flag("url").Value.String())
		if err != nil {
			return err
		}
		var address string
		if len(args) > 0 {
			address, err = config.ParseAddress(args[0])
		}
		if err != nil {
			return err // it does not repeat the argument, which may be a URL with a password
		}
		return run(groupctl.Group{Member: member, Out: cmd.OutOrStdout(), Progress: cmd.ErrOrStderr()}, cmd.Context(), address)
	}
}
