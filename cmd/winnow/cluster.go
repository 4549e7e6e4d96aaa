package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/clusterctl"
	"winnow/cmd/winnow/internal/remote"
)

func newClusterCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cluster",
		Short: "Share the keys out over several groups",
		Long: `Cluster shares the keys out over several groups, each of which may be a lone
server. All need cluster-enabled, and the same password. --url names any server
of the cluster, and a URL among the arguments any member of one group.

Clients go on reading and writing while slots move. A command that is
interrupted leaves the cluster working, and finishes when it is run again.

` + urlHelp,
		Example: `  winnow cluster create redis://a1:6379 redis://b1:6379
  winnow cluster add redis://c1:6379 --url redis://a1:6379
  winnow cluster status --url redis://a1:6379`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return errors.New("cluster takes create, add, remove, reclaim or status (see winnow cluster --help)")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().String("url", "", urlUsage)
	cmd.AddCommand(
		&cobra.Command{
			Use: "create URL...", Short: "Make a cluster of these groups; only one of them may hold keys", RunE: createCluster,
		},
		&cobra.Command{
			Use: "add URL", Short: "Take in an empty group, and move slots to it until all have as many", Args: oneGroup, RunE: addGroup,
		},
		newClusterRemoveCommand(),
		newClusterReclaimCommand(),
		&cobra.Command{
			Use: "status", Short: "Show the groups, their slots and memory, and any move; fail if a slot is not served", Args: noArguments,
			RunE: func(cmd *cobra.Command, _ []string) error {
				entry, err := remote.Find(cmd.Flag("url").Value.String())
				if err != nil {
					return err
				}
				return operatorOf(cmd, entry).Status(cmd.Context())
			},
		},
	)
	return cmd
}

func operatorOf(cmd *cobra.Command, entry remote.Server) *clusterctl.Operator {
	return clusterctl.New(entry, cmd.OutOrStdout(), cmd.ErrOrStderr())
}

func oneGroup(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("%s takes the URL of one member of the group (see %s --help)", cmd.Name(), cmd.CommandPath())
	}
	return nil
}

func createCluster(cmd *cobra.Command, urls []string) error {
	if entry := cmd.Flag("url").Value.String(); entry != "" {
		urls = append([]string{entry}, urls...)
	}
	if len(urls) == 0 {
		return errors.New("create takes the URL of one member of each group (see winnow cluster create --help)")
	}
	var members []remote.Server
	for _, url := range urls {
		member, err := remote.Parse(url)
		if err != nil {
			return err
		}
		members = append(members, member)
	}
	return operatorOf(cmd, members[0]).Create(interruptible(cmd), members)
}

func addGroup(cmd *cobra.Command, args []string) error {
	entry, err := remote.Find(cmd.Flag("url").Value.String())
	if err != nil {
		return err
	}
	member, err := remote.Parse(args[0])
	if err != nil {
		return err
	}
	return operatorOf(cmd, entry).Add(interruptible(cmd), member)
}

func newClusterRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove URL",
		Short: "Move a group's slots to the others, and take it out",
		Long: `Remove moves a group's slots to the others, and takes it out of the cluster.
It may then be stopped. Without --url, the cluster is reached through that group.

With --lost, the group is gone for good, and URL is any address that it had. The
others take over its slots without their keys, so lookups there answer "not there"
until the data is loaded again. It asks before it goes on.`,
		Args: oneGroup,
	}
	lost := cmd.Flags().Bool("lost", false, "give up a group that will never answer again, and its keys")
	yes := cmd.Flags().Bool("yes", false, "do not ask")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		member, err := remote.Parse(args[0])
		if err != nil {
			return err
		}
		entry := member
		if url := cmd.Flag("url").Value.String(); url != "" || *lost {
			if entry, err = remote.Find(url); err != nil {
				return err
			}
		}
		if !*lost {
			return operatorOf(cmd, entry).Remove(interruptible(cmd), member)
		}
		return operatorOf(cmd, entry).GiveUp(cmd.Context(), member, confirmation(cmd, *yes))
	}
	return cmd
}

func newClusterReclaimCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reclaim",
		Short: "Serve again, without their keys, slots that a recovered group has lost",
		Long: `A group that was recovered from a member that lagged, or from older files, lacks
the slots that it was given later, and answers CLUSTERDOWN for them.

Reclaim has it serve them without their keys, so lookups there answer "not there"
until the data is loaded again. It asks before it goes on.`,
		Args: noArguments,
	}
	yes := cmd.Flags().Bool("yes", false, "do not ask")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		entry, err := remote.Find(cmd.Flag("url").Value.String())
		if err != nil {
			return err
		}
		return operatorOf(cmd, entry).Reclaim(cmd.Context(), confirmation(cmd, *yes))
	}
	return cmd
}

// confirmation returns a function that asks whether to go on, unless yes has said so.
func confirmation(cmd *cobra.Command, yes bool) func() error {
	return func() error {
		if yes {
			return nil
		}
		return askToGoOn(cmd)
	}
}
