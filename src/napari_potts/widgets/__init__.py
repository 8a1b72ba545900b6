"""The two napari dock widgets. Only this package imports Qt or napari.

From a click or a changed setting to the layers:

1. `dock.PottsWidget` passes a click on Run or Preview to `runs.Runs`, which acts at once. It passes each changed
   setting to `live_updates.LiveUpdates`, which does only the work that the change makes necessary. While a dial is
   held, that is drawing the borders with `live_borders`.
2. `Runs` reads the controls into a `Request`, and asks the `scheduler.Scheduler` to run a function of
   `analysis.solving` on it as a background task, in a thread. The new task cancels the previous run.
3. The task touches no layer and no Qt object. It reports messages, such as an `Update` with an iterate or with a
   finished frame. The scheduler's timer collects them on the GUI thread, and passes them back to `Runs`.
4. `Runs` passes each `Update` to `workspace.Workspace.show_update`, which adds it to the run's `Analysis` and picks
   the `view.AnalysisView` to show it in. The view writes the arrays into its layers, through `layers.result_layers`.
5. When the run has ended, the view starts background tasks of its own, which measure the labels and deblur the image.
   It measures again whenever the labels are edited, with napari's brush or with the tools of `objects_dock`.
6. Whenever a task starts or ends, and a few times a second in between, the scheduler calls `Workspace.notify`. Both
   widgets then refresh their buttons, status line, plot and table from the present state.

Each viewer has one `Workspace`, which owns the scheduler and the views, so closing a widget loses no result.
"""
